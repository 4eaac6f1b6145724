"""Finds and opens the user's files, local or behind a URL, and turns their failures into input errors."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import IO, Any

from panelpipe.errors import InputError

_COMPRESSION = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_PACKED = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zst": "zstd", ".zip": "zip"}


def address(location: Any) -> str:
    """A URL as it is, or a path made absolute so that it means the same to a worker."""
    text = str(os.fspath(location)).removeprefix("file://")
    return text.rstrip("/") if is_remote(text) else os.path.abspath(os.path.expanduser(text))


def is_remote(url: str) -> bool:
    return "://" in url


def is_remote_table(url: str) -> bool:
    """Told by name, because a web server may refuse, or answer, any question about what lies beneath a file."""
    return is_remote(url) and ("?" in url or suffix(url) in (".csv", ".tsv", ".txt", ".xlsx", ".dta", ".parquet"))


def filesystem(url: str) -> tuple[Any, str]:
    """The fsspec file system of an address and the path within it. Listings are not cached: others write too."""
    from fsspec import url_to_fs
    from fsspec.implementations.local import LocalFileSystem

    if not is_remote(url):
        return LocalFileSystem(), url
    try:
        system, path = url_to_fs(url)
    except (ImportError, ValueError) as error:
        extra = " Install it with: pip install 'panelpipe[s3]'" if url.startswith("s3") else ""
        raise InputError(f"Cannot open {url}: {error}.{extra}") from None
    system.invalidate_cache()
    return system, path


def expand(location: Any) -> list[str]:
    """The files that a path, a folder or a glob names, in the order of their names."""
    url = address(location)
    system, path = filesystem(url)
    with reading(str(location)):
        if system.isfile(path):
            return [url]
        if system.isdir(path):
            names = [name for name in system.find(path) if not re.search(r"/[._](?!.*=)", name[len(path) :])]
        elif re.search(r"[*?\[]", path):
            names = [name for name in system.glob(path) if system.isfile(name)]
        else:
            raise InputError(f"{location} does not exist.")
    if not names:
        raise InputError(f"There are no files in {location}.")
    names.sort(key=lambda name: [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)])
    return [system.unstrip_protocol(name) for name in names] if is_remote(url) else names


def suffix(url: str) -> str:
    """The ending that tells the format, after any that tells the compression."""
    stem, ending = os.path.splitext(url.lower())
    return os.path.splitext(stem)[1] if ending in _PACKED else ending


def compression(url: str) -> str | None:
    with open_file(url) as file:
        start = file.read(8)
    if start.startswith(b"PK") and url.lower().endswith(".zip"):
        return "zip"
    if start.startswith(b"BZh") and url.lower().endswith(".bz2"):
        return "bz2"
    return next((name for magic, name in _COMPRESSION.items() if start.startswith(magic)), None)


@contextmanager
def open_file(url: str, packing: str | None = None) -> Iterator[IO[bytes]]:
    system, path = filesystem(url)
    with system.open(path, "rb") if is_remote(url) else open(path, "rb") as file:
        if packing is None:
            yield file
        elif packing == "zip":
            archive = import_module("zipfile").ZipFile(file)
            names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
            if len(names) != 1:
                raise InputError(f"{url} holds {len(names)} files. Unpack it and name the table.")
            yield archive.open(names[0])
        elif packing == "zstd":
            yield import_module("pyarrow").CompressedInputStream(file, "zstd")
        else:
            yield import_module("lzma" if packing == "xz" else packing).open(file)


def size(url: str) -> int:
    system, path = filesystem(url)
    return int(system.size(path) or 0)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Readers fail on a damaged file in many ways of their own. Within the block each becomes an input error."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:300] or type(error).__name__
        hint = ". On a cluster, every worker must see it." if isinstance(error, FileNotFoundError) else ""
        raise InputError(f"Cannot read {name}: {reason}{hint}") from error


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{purpose} needs {module}. Install it with: pip install 'panelpipe[{extra}]'") from None
