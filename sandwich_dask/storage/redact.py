"""Keeping credentials out of anything that is printed or stored."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_USER = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s\"'<>)]*")
_SECRET_NAME = re.compile(r"key|secret|token|password|credential|header|sas|proxy", re.IGNORECASE)
_SHORTEST_SECRET = 6  # masking a shorter one would only garble ordinary words


def redact(text: str, options: Mapping[str, Any] | None = None) -> str:
    """``text`` without the user, password and query of any URL, or the secrets of ``options``."""
    text = _QUERY.sub(r"\1", _USER.sub("", text))
    for secret in sorted(_secrets(options or {}, is_secret=False), key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def _secrets(value: object, *, is_secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _secrets(item, is_secret=is_secret or bool(_SECRET_NAME.search(str(name))))
    elif is_secret and isinstance(value, str) and len(value) >= _SHORTEST_SECRET:
        yield value
