"""Reads, publishes, removes and locks panelpipe's own files, on a local disk or through fsspec.

What is published is first a draft, which `publish` renames. An object store needs none: an upload is whole or absent.
"""

import logging
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from panelpipe.errors import InputError
from panelpipe.runtime.files import filesystem, is_remote

WORK = "manifest/work"
"""Within a store that is being written, the folder of files that do not stay."""


def read(url: str, start: int = 0, stop: int | None = None) -> bytes | None:
    """The bytes, or None when there is no such file."""
    try:
        if is_remote(url):
            system, path = filesystem(url)
            return bytes(system.cat_file(path, start=start, end=stop) if stop else system.cat_file(path))
        with open(url, "rb") as file:
            file.seek(start)
            return file.read(-1 if stop is None else stop - start)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def read_many(urls: Sequence[str]) -> Iterable[bytes | None]:
    """Local files one at a time, so that each is still in the processor's cache when used; remote ones at once."""
    if not urls or not is_remote(urls[0]):
        return map(read, urls)
    system, _ = filesystem(urls[0])
    nothing = [None] * len(urls)
    contents = system.cat_ranges([system._strip_protocol(url) for url in urls], nothing, nothing, on_error="return")
    for content in contents:
        if isinstance(content, Exception) and not isinstance(content, FileNotFoundError):
            raise content
    return [None if isinstance(content, Exception) else content for content in contents]


def publish(draft: str | Path, path: str | Path) -> None:
    """Give a finished file, link or folder its name, at one stroke. A folder with files in it is not replaced."""
    os.replace(draft, path)


@contextmanager
def drafting(path: str | Path, drafts: str | Path, replace_folder: bool = False) -> Iterator[str]:
    """A new name in the folder `drafts`. What the block makes there is published as `path`, or removed on a failure."""
    draft = f"{drafts}/.draft-{uuid.uuid4().hex}"
    try:
        yield draft
        if replace_folder:
            shutil.rmtree(path, ignore_errors=True)
        publish(draft, path)
    except BaseException:
        with suppress(OSError):
            remove(draft)
        raise


def write(root: str, key: str, pieces: Iterable[Any], drafts: str = WORK) -> None:
    """Replace a file at one stroke. No folder is made, so a task that outlives its ingest leaves nothing behind."""
    if is_remote(root):
        put(f"{root}/{key}", b"".join(pieces))
        return
    with drafting(f"{root}/{key}", f"{root}/{drafts}") as draft, open(draft, "wb") as file:
        file.writelines(pieces)


def put(url: str, content: bytes) -> None:
    """Write with no draft: an upload, or a mark that comes before there is a folder for drafts."""
    system, path = filesystem(url)
    system.pipe_file(path, content)


def write_text(location: str | Path, text: str) -> None:
    """Replace a file that the user named, so that a failure leaves the old one."""
    try:
        if is_remote(str(location)):
            import fsspec

            with fsspec.open(str(location), "wb") as remote:
                remote.write(text.encode())
        elif os.path.exists(location) and not os.path.isfile(location):  # a pipe or a device
            Path(location).write_bytes(text.encode())
        else:
            write(*os.path.split(os.path.realpath(location)), [text.encode()], drafts=".")
    except (OSError, ImportError, ValueError) as error:
        raise InputError(f"Cannot write to {location}: {getattr(error, 'strerror', None) or error}.") from None


def copy(origin: str, root: str, keys: Sequence[str]) -> None:
    """Put files of the folder `origin` in `root`, each at one stroke. On a local disk they are linked if possible."""
    if is_remote(root):
        system, path = filesystem(root)
        if keys:
            system.copy([f"{filesystem(origin)[1]}/{key}" for key in keys], [f"{path}/{key}" for key in keys])
        return
    make_folders(root, {os.path.dirname(key) for key in keys})
    for key in keys:
        with drafting(f"{root}/{key}", f"{root}/{WORK}") as draft:
            try:
                os.link(f"{origin}/{key}", draft)
            except OSError:
                shutil.copyfile(f"{origin}/{key}", draft)


def make_folders(root: str, keys: Iterable[str]) -> None:
    if not is_remote(root):
        for key in keys:
            os.makedirs(f"{root}/{key}", exist_ok=True)


def exists(url: str) -> bool:
    if not is_remote(url):
        return os.path.lexists(url)
    system, path = filesystem(url)
    return bool(system.exists(path))


def children(url: str) -> list[str]:
    try:
        if not is_remote(url):
            return os.listdir(url)
        system, path = filesystem(url)
        return [name.rstrip("/").rpartition("/")[2] for name in system.ls(path, detail=False)]
    except FileNotFoundError:
        return []


def all_keys(url: str) -> list[str]:
    system, path = filesystem(url)
    return [name[len(path) + 1 :] for name in system.find(path)]


def remove(url: str) -> None:
    with suppress(FileNotFoundError):
        if is_remote(url):
            system, path = filesystem(url)
            system.rm(path, recursive=True)
        elif os.path.isdir(url) and not os.path.islink(url):
            # A task that was running when its ingest failed may still add a file.
            shutil.rmtree(url, ignore_errors=True)
            if os.path.exists(url):
                shutil.rmtree(url)
        else:
            os.remove(url)


@contextmanager
def locked(folder: str, queue: str | None = None) -> Iterator[None]:
    """Keep other writers out of a local folder. The lock ends with its process. Object stores have none.

    A second writer is refused. With `queue`, the key of a lock file, it waits its turn, and the lock must work.
    """
    if is_remote(folder) or (queue is None and os.name != "posix"):
        yield
        return
    from filelock import lock_descriptor

    with ExitStack() as stack:
        with reporting("write", folder):
            make_folders(folder, [os.path.dirname(queue or "")])
            handle = os.open(f"{folder}/{queue or ''}", os.O_RDWR | os.O_CREAT if queue else os.O_RDONLY, 0o666)
            stack.callback(os.close, handle)
            if queue is None:
                with suppress(OSError):  # some network file systems have no locks
                    if not lock_descriptor(handle, blocking=False):
                        raise InputError(f"Another process is writing {folder}. Try again when it has finished.")
            elif not lock_descriptor(handle, blocking=False):
                logging.getLogger("panelpipe").warning("Another run is using %s; waiting for it to finish.", folder)
                lock_descriptor(handle)
        yield


class Unreachable(InputError):
    """The storage refused or did not answer, which says nothing about what it holds."""


@contextmanager
def reporting(action: str, url: str) -> Iterator[None]:
    """Turn a refusal by the disk or by an object store's client into an input error."""
    try:
        yield
    except Exception as error:
        from_client = type(error).__module__.split(".")[0] in ("botocore", "aiobotocore", "aiohttp", "gcsfs", "azure")
        if not (from_client or isinstance(error, OSError)):
            raise
        raise Unreachable(f"Cannot {action} {url}: {error}") from error


def unseen(root: str) -> InputError:
    return InputError(
        f"The store {root} is gone, or a worker cannot see it. On a cluster, a store and Dask's temporary-directory "
        "must be at a path or URL that every worker shares."
    )
