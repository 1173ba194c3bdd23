"""A program written against a release must run on every later one."""

import contextlib
import inspect
import io
import json
import re
from pathlib import Path

import pytest
import xarray as xr

import sandwich_dask as sd
from sandwich_dask.cli.main import main

STORED = Path(__file__).parent / "data" / "interface.json"


def parameters(function):
    """Those that callers name, as they stand in the signature but for their types."""
    found = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in found
        if p.name != "self"
    ]


def members(name, cls):
    fields = getattr(cls, "__dataclass_fields__", {})
    for member in sorted({*dir(cls), *fields} - set(dir(Exception))):
        if not member.startswith("_"):
            value = getattr(cls, member, None)
            yield f"{name}.{member}", parameters(value) if inspect.isfunction(value) else []


def names():
    found = {"main": parameters(main)}
    for name in sd.__all__:
        value = getattr(sd, name)
        found[name] = parameters(value) if inspect.isfunction(value) else []
        if isinstance(value, type) and not issubclass(value, Exception):
            found |= members(name, value)
    found |= members("DataArray.sandwich", type(xr.DataArray().sandwich))
    return found


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main([*command.split(), "--help"])
    found = re.findall(r"^  (?:-\w, )?(--[\w-]+)( \S)?", out.getvalue(), re.MULTILINE)
    return {flag: bool(value) for flag, value in found}


@pytest.fixture(scope="module")
def released():
    return json.loads(STORED.read_text())


def test_every_call_still_binds_and_means_the_same(released):
    current = names()
    for name, old in released["names"].items():
        new = current[name]
        positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
        assert [p[:2] for p in new[: len(positional)]] == [p[:2] for p in positional], name
        defaults = {parameter: default for parameter, _, default in new}
        for parameter, _, default in old:
            now = defaults.pop(parameter)
            # No callback and no bar are the same.
            assert default in (None, now) or (parameter, now) == ("progress", "False"), name
        assert None not in defaults.values(), f"{name} has a new argument with no default"


def test_every_flag_is_still_there_and_takes_a_value_if_it_did(released):
    for command, old in released["flags"].items():
        assert old.items() <= flags(command).items()
