"""Short, stable names for settings and contents."""

import hashlib
import json
from typing import Any


def digest(content: Any) -> str:
    """Of bytes, or of anything that JSON can hold."""
    data = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()[:24]
