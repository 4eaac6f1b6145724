"""Reads, publishes and removes panelpipe's own files, on a local disk or through fsspec.

What is published is first a draft, which is flushed to the disk and renamed. An object store needs none: an upload is
whole or absent. Every key is literal: fsspec's `rm`, `copy` and `open` take * and [ ] for patterns, and are never used.
"""

import errno
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

from panelpipe.errors import InputError
from panelpipe.runtime.files import filesystem, is_remote, reporting, without_options

AT_ONCE = 16
"""Requests to a disk or a server that wait side by side."""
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
    except OSError as error:
        if _is_absent(error, url) or isinstance(error, IsADirectoryError):
            return None
        raise


def read_into(path: str, buffer: Any, expected: int) -> Any:
    """The part of a buffer of bytes that a local file fills, or None when there is no such file.

    Each call to the system makes the threads trade Python's lock, so none is made once the expected bytes are there.
    """
    try:
        with open(path, "rb", buffering=0) as file:
            size = 0
            while size < expected and (more := file.readinto(buffer[size:])):
                size += more
            return buffer[:size]
    except OSError as error:
        if _is_absent(error, path) or isinstance(error, IsADirectoryError):
            return None
        raise


def _is_absent(error: OSError, url: str) -> bool:
    impossible_name = error.errno == errno.EINVAL and not is_remote(url)  # a pattern, on Windows
    return impossible_name or isinstance(error, FileNotFoundError | NotADirectoryError)


def read_many(urls: Sequence[str]) -> Iterable[bytes | None]:
    """Local files one at a time, so that each is still in the processor's cache when used; remote ones at once."""
    if not urls or not is_remote(urls[0]):
        return map(read, urls)
    system, _ = filesystem(urls[0])
    nothing = [None] * len(urls)
    paths = [system._strip_protocol(without_options(url)) for url in urls]
    contents = system.cat_ranges(paths, nothing, nothing, on_error="return")
    for content in contents:
        if isinstance(content, Exception) and not isinstance(content, FileNotFoundError):
            raise content
    return [None if isinstance(content, Exception) else content for content in contents]


def flush(root: str | Path, keys: Iterable[str]) -> None:
    """Make files, and the folders from `root` down to them, outlast a power cut. Many at once cost little more."""
    if not is_remote(str(root)):
        paths = {part for key in map(PurePosixPath, keys) for part in (key, *key.parents)}
        _each(_flush, [f"{root}/{path}" if path.name else str(root) for path in paths])


def _flush(path: str) -> None:
    try:
        handle = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
    except PermissionError:  # a folder on Windows, or one that may be written and not listed
        return
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # the file system has no such thing
            raise
    finally:
        os.close(handle)


def publish(draft: str | Path, path: str | Path) -> None:
    """Give a finished file, link or folder its name, for good. A folder with files in it is not replaced."""
    if not os.path.islink(draft):
        flush(draft, ["", *all_keys(str(draft))])
    os.replace(draft, path)
    _flush(os.path.dirname(os.path.abspath(path)))


def draft_in(folder: str | Path) -> str:
    return f"{folder}/.draft-{uuid.uuid4().hex}"


@contextmanager
def drafting(path: str | Path, drafts: str | Path, flushed: bool = True) -> Iterator[str]:
    """A new name in the folder `drafts`. What the block makes there is published as `path`, or removed on a failure."""
    draft = draft_in(drafts)
    try:
        yield draft
        (publish if flushed else os.replace)(draft, path)
    except BaseException:
        with suppress(OSError):
            remove(draft)
        raise


def write(root: str, key: str, pieces: Iterable[Any], drafts: str = WORK, flushed: bool = False) -> None:
    """Replace a file at one stroke. No folder is made, so a task that outlives its ingest leaves nothing behind.

    Unless it is `flushed`, a file that matters must go through `flush` before anything refers to it.
    """
    if is_remote(root):
        put(f"{root}/{key}", b"".join(pieces))
        return
    with drafting(f"{root}/{key}", f"{root}/{drafts}", flushed) as draft, open(draft, "wb") as file:
        file.writelines(pieces)


def put(url: str, content: bytes, **condition: str) -> None:
    """Write with no draft: an upload, or a mark that comes before there is a folder for drafts."""
    system, path = filesystem(url)
    try:
        system.pipe_file(path, content, **condition)
    except NotImplementedError:
        raise InputError(f"Cannot write to {url}, which can only be read. Name another place.") from None


def create(url: str, content: bytes) -> bool:
    """Write unless the file exists, and tell which. On S3 this is a conditional write."""
    try:
        if is_remote(url):
            put(url, content, mode="create")
        else:
            with open(url, "xb") as file:
                file.write(content)
    except FileExistsError:
        return False
    except OSError as error:
        if error.errno == errno.ENOSYS:  # a service that rejects the condition
            put(url, content)
        elif is_remote(url) and exists(url):  # services word a failed condition in several ways
            return False
        else:
            raise
    return True


def write_text(location: str | Path, text: str) -> None:
    """Replace a file that the user named, so that a failure leaves the old one."""
    with reporting("write to", url := str(location)):
        if is_remote(url):
            put(url, text.encode())
        elif os.path.exists(url) and not os.path.isfile(url):  # a pipe or a device
            Path(url).write_bytes(text.encode())
        else:
            write(*os.path.split(os.path.realpath(url)), [text.encode()], drafts=".", flushed=True)


def copy(origin: str, root: str, keys: Sequence[str]) -> None:
    """Put files of the folder `origin` in `root`, each at one stroke. On a local disk they are linked if possible."""
    if is_remote(root):
        (system, path), source = filesystem(root), filesystem(origin)[1]
        _each(lambda key: system.cp_file(f"{source}/{key}", f"{path}/{key}"), keys)
        return
    make_folders(root, {os.path.dirname(key) for key in keys})
    for key in keys:
        # A file that is replaced may be in use, so what takes its place must be on the disk first.
        with drafting(f"{root}/{key}", f"{root}/{WORK}", flushed=exists(f"{root}/{key}")) as draft:
            try:
                os.link(f"{origin}/{key}", draft)
            except OSError:
                shutil.copyfile(f"{origin}/{key}", draft)


def make_folders(root: str, keys: Iterable[str]) -> None:
    if not is_remote(root):
        for key in keys:
            os.makedirs(f"{root}/{key}", exist_ok=True)


def exists(url: str) -> bool:
    """A refusal to say is raised, and is not a no."""
    if is_remote(url):
        system, path = filesystem(url)
        return bool(system.exists(path))
    try:
        os.lstat(url)
    except OSError as error:
        if _is_absent(error, url):
            return False
        raise
    return True


def children(url: str) -> list[str]:
    try:
        if not is_remote(url):
            return os.listdir(url)
        system, path = filesystem(url)
        return [name.rstrip("/").rpartition("/")[2] for name in system.ls(path, detail=False)]
    except FileNotFoundError:
        return []


def all_keys(url: str) -> list[str]:
    """The files below a folder. Of a file, the one key is empty."""
    system, path = filesystem(url)
    start = len(system._strip_protocol(path)) + 1  # which makes a local path absolute, as the names are
    return [name[start:] for name in system.find(path)]


def remove(url: str) -> None:
    """A file, or a folder in which nobody but panelpipe keeps anything."""
    with suppress(FileNotFoundError):
        if is_remote(url):
            remove_keys(url, all_keys(url))
        elif os.path.isdir(url) and not os.path.islink(url):
            # A task that was running when its ingest failed may still add a file.
            shutil.rmtree(url, ignore_errors=True)
            if os.path.exists(url):
                shutil.rmtree(url)
        else:
            os.remove(url)


def remove_keys(root: str, keys: Sequence[str]) -> None:
    """These files of a folder, and the folders that are then empty."""
    if is_remote(root):
        system, path = filesystem(root)
        _each(system.rm_file, [f"{path}/{key}" if key else path for key in keys])
        return
    for key in keys:
        os.remove(f"{root}/{key}")
    for folder, _, _ in os.walk(root, topdown=False):
        with suppress(OSError):
            os.rmdir(folder)


def _each(action: Callable[[str], Any], names: Sequence[str]) -> None:
    if len(names) == 1:
        action(names[0])
        return
    with ThreadPoolExecutor(AT_ONCE) as pool:
        list(pool.map(action, names))


def unseen(root: str) -> InputError:
    return InputError(
        f"The store {root} is gone, or a worker cannot see it. On a cluster, a store and Dask's temporary-directory "
        "must be at a path or URL that every worker shares."
    )
