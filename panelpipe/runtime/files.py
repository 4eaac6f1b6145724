"""Finds and opens the user's files, local or behind a URL, and turns their failures into input errors."""

import errno
import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import IO, Any

from panelpipe.errors import InputError, Unreachable, redact, redact_urls

_COMPRESSION = {b"\x1f\x8b": "gzip", b"BZh91AY": "bz2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_PACKED = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zst": "zstd", ".zip": "zip"}
_OPTIONS = re.compile(r"(?<=://)options-([0-9a-f]+)@")
_CLIENTS = ("botocore", "aiobotocore", "aiohttp", "gcsfs", "azure")
_WRONG_PATH = ("ENOENT", "ENOTDIR", "EISDIR", "EEXIST", "EACCES", "EPERM", "EROFS", "EINVAL", "ELOOP", "ENAMETOOLONG")


def address(location: Any) -> str:
    """A URL as it is, or a path made absolute so that it means the same to a worker."""
    text = str(os.fspath(location)).removeprefix("file://")
    return text.rstrip("/") if is_remote(text) else os.path.abspath(os.path.expanduser(text))


def name(location: Any) -> str:
    """What to call a file in a message or a record."""
    return os.path.basename(redact(address(location)))


def with_options(location: Any, storage_options: Mapping[str, Any] | None) -> Any:
    """A URL that carries its fsspec options, in the place of credentials. Anything else is returned as it is.

    So they reach whichever thread or worker opens it or a key below it, and `redact` removes them. Keys that are URLs
    each hold the options of the locations that start so.
    """
    if not (storage_options and isinstance(location, str) and is_remote(address(location))):
        return location
    location, own = without_options(location), {}
    for key in sorted(storage_options, key=lambda key: (is_remote(key), key)):
        if not is_remote(key):
            own[key] = storage_options[key]
        elif f"{location}/".startswith(key if key.endswith("/") else f"{key}/"):
            own |= storage_options[key]
    return location.replace("://", f"://options-{json.dumps(own).encode().hex()}@", 1) if own else location


def without_options(url: str) -> str:
    return _OPTIONS.sub("", url, count=1)


def options_of(url: str) -> dict[str, Any]:
    return dict(json.loads(bytes.fromhex(found[1]))) if (found := _OPTIONS.search(url)) else {}


def is_remote(url: str) -> bool:
    return "://" in url


def is_remote_table(url: str) -> bool:
    """Told by name, because a web server may refuse, or answer, any question about what lies beneath a file."""
    has_query = url.startswith("http") and "?" in url
    return has_query or (is_remote(url) and suffix(url) in (".csv", ".tsv", ".txt", ".xlsx", ".dta", ".parquet"))


def filesystem(url: str) -> tuple[Any, str]:
    """The fsspec file system of an address and the path within it. Listings are not cached: others write too."""
    from fsspec import url_to_fs
    from fsspec.implementations.local import LocalFileSystem

    if not is_remote(url):
        return LocalFileSystem(), url
    try:
        system, path = url_to_fs(without_options(url), **options_of(url))
    except (ImportError, ValueError, TypeError) as error:
        extra = (
            " Install it with: pip install 'panelpipe[s3]'"
            if url.startswith("s3") and isinstance(error, ImportError)
            else ""
        )
        raise InputError(f"Cannot open {url}: {error}.{extra}") from None
    system.invalidate_cache()
    return system, path


def expand(location: Any) -> list[str]:
    """The files that a path, a folder or a glob names, in the order of their names."""
    url = address(location)
    system, path = filesystem(url)
    with reading(redact(str(location))):
        if _is_file(system, path):
            return [url]
        if system.isdir(path):
            names = [name for name in system.find(path) if not re.search(r"/[._](?!.*=)", name[len(path) :])]
        elif re.search(r"[*?\[]", redact(path)):
            names = [name for name in system.glob(path) if _is_file(system, name)]
        else:
            raise InputError(f"{redact(str(location))} does not exist.")
    if not names:
        raise InputError(f"There are no files in {location}.")
    names.sort(key=lambda name: [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)])
    return [with_options(system.unstrip_protocol(name), options_of(url)) for name in names] if is_remote(url) else names


def _is_file(system: Any, path: str) -> bool:
    """fsspec's own `isfile` takes a refusal for a no, which would drop a file from a pattern unseen."""
    if getattr(system, "local_file", False):
        return os.path.isfile(path)
    try:
        return bool(system.info(path)["type"] == "file")
    except FileNotFoundError as error:
        cause: Any = error.__cause__  # of a web server's answers, fsspec reports all that are not the file so
        if type(cause).__module__.startswith("aiohttp") and getattr(cause, "status", None) != 404:
            raise cause from None
        return False


def suffix(url: str) -> str:
    """The ending that tells the format, after any that tells the compression."""
    stem, ending = os.path.splitext(redact(url).lower())
    return os.path.splitext(stem)[1] if ending in _PACKED else ending


def compression(url: str) -> str | None:
    with open_file(url) as file:
        start = file.read(8)
    if start.startswith(b"PK") and redact(url).lower().endswith(".zip"):
        return "zip"
    if start.startswith(b"BZh") and redact(url).lower().endswith(".bz2"):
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
        hint = ". On a cluster, every worker must see it." if isinstance(error, FileNotFoundError) else ""
        raise _failure(f"read {name}", error, hint) from _cause(error)


@contextmanager
def reporting(action: str, url: str) -> Iterator[None]:
    """Turn a refusal by the disk or by an object store's client into one sentence."""
    try:
        yield
    except Exception as error:
        if not (isinstance(error, OSError) or _is_refusal(error)):
            raise
        raise _failure(f"{action} {redact(url)}", error) from _cause(error)


def _failure(action: str, error: Exception, hint: str = "") -> InputError:
    reason = redact_urls(" ".join(str(error).split()))[:300] or type(error).__name__
    return (Unreachable if _is_refusal(error) else InputError)(f"Cannot {action}: {reason}{hint}")


def _cause(error: Exception) -> Exception | None:
    """A traceback would print the whole of a URL that the error quotes."""
    return None if is_remote(str(error)) else error


def _is_refusal(error: Exception) -> bool:
    """Whether the fault lies with the storage, and not with the file or its name."""
    if isinstance(error, OSError) and error.errno is not None:
        return errno.errorcode.get(error.errno) not in _WRONG_PATH
    from_client = type(error).__module__.split(".")[0] in _CLIENTS
    return from_client or isinstance(error, ConnectionError | TimeoutError | PermissionError)


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{purpose} needs {module}. Install it with: pip install 'panelpipe[{extra}]'") from None
