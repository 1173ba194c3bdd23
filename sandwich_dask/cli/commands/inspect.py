"""``sandwich inspect``: what a source is taken to be."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from sandwich_dask.cli.console import Console
from sandwich_dask.cli.status import ExitStatus
from sandwich_dask.errors import InputError
from sandwich_dask.formats import meaning
from sandwich_dask.formats.common.base import Source, Variable
from sandwich_dask.formats.sources import open_source
from sandwich_dask.models.grid.noise import noises_of
from sandwich_dask.models.grid.posed import Posed
from sandwich_dask.models.grid.result import display
from sandwich_dask.models.inputs.arguments import as_tuple
from sandwich_dask.models.inputs.options import Options
from sandwich_dask.storage.location import Location

_MOST_MEASURED = 8  # variables, since each is a read of its own


def inspect(
    console: Console,
    source: str,
    var: Any = None,
    axes: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> ExitStatus:
    console.hide(storage_options or {})
    with console.working():
        opened = open_source(Location.parse(source, storage_options), axes)
        for line in _lines(opened, [str(name) for name in as_tuple(var)]):
            console.result(line, always=True)
    return ExitStatus.DONE


def _lines(source: Source, names: Sequence[str]) -> Iterator[str]:
    passed: dict[str, str] = getattr(source, "passed", dict)()
    try:
        variables, refusal = source.variables(names, ()), None
    except InputError as error:
        candidates = [name for name in source.fields() if name and name not in passed]
        if names or not (candidates or passed):
            raise
        variables, refusal = [source.variables([name], ())[0] for name in candidates], error
    yield f"{source.where}: {source.format}"
    for number, variable in enumerate(variables):
        shape = " x ".join(map(str, variable.data.shape))
        fate = "smoothed if --var names it" if refusal else "smoothed"
        yield f"\n{variable.name or 'The array'}: {fate}; {shape}, {variable.data.dtype}"
        yield from (f"  {line}" for line in _details(variable))
        if variable.default_dims:
            skipped = "noise: not measured; name this variable with --var"
            yield f"  {_noise(variable) if number < _MOST_MEASURED else skipped}"
    shown = {variable.name for variable in variables}
    if copied := [(f"  {name}", what) for name, what in passed.items() if name not in shown]:
        yield "\nCopied, and not smoothed:"
        yield from _table(copied)
    for sentence in dict.fromkeys(line for variable in variables for line in variable.left_out):
        yield f"\nLeft out: {sentence}"
    if refusal:
        yield f"\nWith no option, it would be refused: {refusal}"


def _details(variable: Variable) -> Iterator[str]:
    rows = [("axis", "length", "role", "spacing", "by default", "")]
    for dim, size in zip(variable.dims, variable.data.shape, strict=True):
        fate = "carried, a lam for each" if dim in variable.default_per else "carried"
        fate = "smoothed" if dim in variable.default_dims else fate
        role, spacing = variable.roles.get(dim, "unknown"), meaning.spacing(variable, dim) or "-"
        rows.append((dim, str(size), role, spacing, fate, variable.notes.get(dim, "")))
    yield from _table(rows)
    if doubt := variable.notes.get(""):
        yield f"note: {doubt}"
    if variable.turn:
        yield f"values: {meaning.ANGLES}"
    yield f"missing cells: {meaning.missing(variable)}"


def _noise(variable: Variable) -> str:
    """As a run with no option would find it, from the survey's tiles."""
    options = Options(dims=variable.dims, per=variable.default_per)
    try:
        posed = Posed.of(variable.data, variable.default_dims, options, turn=variable.turn)
    except InputError as error:
        return f"noise: not measured. {error}"
    line = display.noise_line(display.of_noise(noises_of(posed.problem), variable.default_dims))
    return line + " (of the cosine and the sine)" * bool(variable.turn)


def _table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(map(str.ljust, row, widths)).rstrip()
