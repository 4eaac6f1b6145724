"""Keeps other writers out of a folder.

The system's lock on a file ends with its process. Object stores and some disks have none, and there a lease stands in:
a file that is created only if absent, and that its holder keeps renewing. Neither outlasts an orderly end.
"""

import errno
import os
import sys
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from panelpipe.errors import InputError, Unreachable
from panelpipe.runtime import files, storage
from panelpipe.runtime.waiting import Wait, warn

LOCK = ".panelpipe-lock"
"""The default key of the lock. Its lease has a name that starts the same."""
POLL_SECONDS = 0.2
RENEW_SECONDS = 10.0
EXPIRY_SECONDS = 60.0
"""A lease that is seen to stay the same for this long was left by a process that died. No clocks need agree."""


@contextmanager
def locked(folder: str, key: str = LOCK, queue: bool = False) -> Iterator[Callable[[], None]]:
    """A second writer is refused, or with `queue` waits its turn.

    Yields a check to call before publishing or removing anything: a process that was suspended may have lost its lease.
    """
    url, wait = f"{folder}/{key}", Wait()

    def taken() -> None:
        if not queue:
            raise InputError(f"Another process is writing {folder}. Try again when it has finished.")
        wait.goes_on(f"Another run is using {folder}")

    with ExitStack() as stack:
        with files.reporting("write", folder):
            by_system = not files.is_remote(folder) and stack.enter_context(_system_lock(url, taken))
            check = (lambda: None) if by_system else stack.enter_context(_lease(f"{url}.lease", taken))
        yield check


@contextmanager
def _system_lock(path: str, taken: Callable[[], None]) -> Iterator[bool]:
    """Yields whether the disk has locks."""
    while True:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with open(path, "ab") as file:
            try:
                _lock(file.fileno())
                works = True
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    taken()
                    time.sleep(POLL_SECONDS)
                    continue
                warn(f"{os.path.dirname(path)} has no working locks ({error.strerror}), so a lease file stands in.")
                works = False
            try:
                if works and not os.path.samestat(os.fstat(file.fileno()), os.stat(path)):
                    continue
            except FileNotFoundError:  # as above, the last holder has removed the file since it was opened
                continue
            try:
                yield works
            finally:
                if sys.platform == "win32":  # which removes a file only if nobody has it open
                    file.close()
                with suppress(OSError):
                    os.remove(path)
            return


def _lock(handle: int) -> None:
    """Not through filelock, whose older versions take a disk without locks for a lock that is held."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def _lease(url: str, taken: Callable[[], None]) -> Iterator[Callable[[], None]]:
    token, ended = uuid.uuid4().hex.encode(), threading.Event()
    _take(url, token, taken)

    def is_ours() -> bool:
        with files.reporting("read", url):
            return (storage.read(url) or b"").startswith(token)

    def check() -> None:
        with renewing:
            if not is_ours():
                raise Unreachable(f"Another process has taken over {url}, so this one has stopped. Run it again.")

    def renew() -> None:
        while not ended.wait(RENEW_SECONDS):
            with renewing, suppress(InputError), files.reporting("write", url):
                if is_ours():
                    storage.put(url, token + uuid.uuid4().hex.encode())

    renewing, renewer = threading.Lock(), threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield check
    finally:
        ended.set()
        renewer.join()
        with suppress(InputError), files.reporting("write", url):  # a lease that stays will expire
            if is_ours():
                storage.remove(url)


def _take(url: str, token: bytes, taken: Callable[[], None]) -> None:
    seen, since = None, 0.0
    while (held := storage.read(url)) != token:
        if held is None:
            if not storage.create(url, token):
                taken()
            elif storage.create(url, token):
                warn(f"{url} is in storage without conditional writes. Do not start two writers at the same moment.")
                return
            continue
        if seen is None:
            warn(f"Found the lease {url}; waiting up to {EXPIRY_SECONDS:.0f} s to see whether its holder is alive.")
        if held != seen:
            if seen is not None:
                taken()
            seen, since = held, time.monotonic()
        elif time.monotonic() - since > EXPIRY_SECONDS:
            storage.remove(url)
            continue
        time.sleep(RENEW_SECONDS / 10)
