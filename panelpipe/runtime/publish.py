"""Writes a finished text to a path or URL."""

import os
import uuid
from pathlib import Path

from panelpipe.errors import InputError


def write_text(location: str | Path, text: str) -> None:
    """Replace a file in one step, so that a failure leaves the old one."""
    try:
        if "://" in str(location):
            import fsspec

            with fsspec.open(str(location), "wb") as remote:
                remote.write(text.encode())
            return
        path = Path(location)
        if path.exists() and not path.is_file():  # a pipe or a device
            path.write_bytes(text.encode())
            return
        path = path.resolve()
        draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
        try:
            draft.write_bytes(text.encode())
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    except (OSError, ImportError, ValueError) as error:
        raise InputError(f"Cannot write to {location}: {getattr(error, 'strerror', None) or error}.") from None
