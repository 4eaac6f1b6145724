"""The few file operations that a store needs, on a local disk or through fsspec."""

import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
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
    found = system.cat_ranges([system._strip_protocol(url) for url in urls], nothing, nothing, on_error="return")
    for content in found:
        if isinstance(content, Exception) and not isinstance(content, FileNotFoundError):
            raise content
    return [None if isinstance(content, Exception) else content for content in found]


def write(root: str, key: str, pieces: Iterable[Any]) -> None:
    """Replace a file at one stroke. No folder is made, so a task that outlives its ingest leaves nothing behind."""
    if is_remote(root):
        system, path = filesystem(f"{root}/{key}")
        system.pipe_file(path, b"".join(pieces))
        return
    draft = f"{root}/{WORK}/{uuid.uuid4().hex}"
    with open(draft, "wb") as file:
        file.writelines(pieces)
    os.replace(draft, f"{root}/{key}")


def copy(origin: str, root: str, keys: Sequence[str]) -> None:
    """Put files of the folder `origin` in `root`, each at one stroke. On a local disk they are linked if possible."""
    if is_remote(root):
        system, path = filesystem(root)
        if keys:
            system.copy([f"{filesystem(origin)[1]}/{key}" for key in keys], [f"{path}/{key}" for key in keys])
        return
    make_folders(root, {os.path.dirname(key) for key in keys})
    for key in keys:
        draft = f"{root}/{WORK}/{uuid.uuid4().hex}"
        try:
            os.link(f"{origin}/{key}", draft)
        except OSError:
            shutil.copyfile(f"{origin}/{key}", draft)
        os.replace(draft, f"{root}/{key}")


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
def locked(url: str) -> Iterator[None]:
    """Keep other writers out of a local folder. The lock ends with its process. Object stores have none."""
    if is_remote(url) or os.name != "posix":
        yield
        return
    import fcntl

    folder = os.open(url, os.O_RDONLY)
    try:
        try:
            fcntl.flock(folder, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another process is writing {url}. Try again when it has finished.") from None
        except OSError:
            pass  # some network file systems have no locks
        yield
    finally:
        os.close(folder)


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
