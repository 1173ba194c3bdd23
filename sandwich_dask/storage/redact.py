"""Keeping credentials out of anything that is printed or stored."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

_ADDRESS = re.compile(r"\s*[A-Za-z][\w+.:-]*://")
_USER = re.compile(r"(?<=://)(?:[^/?\s]*|[^/?\s:@[]+:(?!\d+[/?])\S*)@")
# Nothing marks the end of a query that holds spaces, so it runs to the last word like a part of it.
_QUERY = re.compile(r"(://[^?\n]*)\?(?=\S|.*=)(?:.*[=&])?\S*", re.DOTALL)
_SECRET_NAME = re.compile(r"key|secret|token|password|credential|header|sas|proxy", re.IGNORECASE)
_SHORTEST_SECRET = 6  # masking a shorter one would only garble ordinary words


def redact(text: str, options: Mapping[str, Any] | None = None) -> str:
    """``text`` without the user, password and query of any URL, or the secrets of ``options``."""
    for secret in sorted(_secrets(options or {}, is_secret=False), key=len, reverse=True):
        text = text.replace(secret, "***")
    text = _USER.sub("", text)
    return text.partition("?")[0] if _ADDRESS.match(text) else _QUERY.sub(r"\1", text)


def _secrets(value: object, *, is_secret: bool) -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _secrets(item, is_secret=is_secret or bool(_SECRET_NAME.search(str(name))))
    elif is_secret and isinstance(value, str) and len(value.strip()) >= _SHORTEST_SECRET:
        yield value.strip()
