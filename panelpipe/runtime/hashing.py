"""The hash that names stored results and seeds random streams. Changing it would orphan both."""

import hashlib
import json
from typing import Any


def json_hash(value: Any) -> str:
    """SHA-256 of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
