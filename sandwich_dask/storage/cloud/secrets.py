"""Settings as they come from mounted secrets, which often end in a newline.

obstore puts them into headers as they are, and panics at a character that none may hold.
"""

import os
from collections.abc import Mapping
from typing import Any

from sandwich_dask.errors import InputError

_DOCUMENTS = ("service_account_key", "certificate")  # JSON and PEM, which have several lines


def cleaned(name: str, value: Any) -> Any:
    """``value``, or each in a table, without white space around it. An error names ``name``."""
    if isinstance(value, Mapping):
        return {key: cleaned(str(key), item) for key, item in value.items()}
    if not isinstance(value, str):
        return value
    value = value.strip().removeprefix("\ufeff")
    if not value.isprintable() and not name.lower().endswith(_DOCUMENTS):
        raise InputError(f"{name} holds a line break or another control character. Remove it.")
    return value


def from_environment(*names: str) -> str | None:
    """The first of those variables that holds something."""
    return next(filter(None, (cleaned(name, os.environ.get(name)) for name in names)), None)
