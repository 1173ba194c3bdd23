"""Read a TOML job file into one set of `smooth_store` arguments for each job."""

import codecs
import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from sandwich_dask.errors import InputError
from sandwich_dask.options import values
from sandwich_dask.options.table import FLAGS, Is, keys

JOB_FILE_VERSION = 1
MAX_BYTES = 4 * 2**20

_PARSERS = {"source": values.paths, "target": values.text} | {k: o.parse for k, o in FLAGS.items()}
_OUTPUT_KEYS = ("target", *keys(Is.OUTPUT))
PATH_KEYS = ("source", *keys(Is.BY_CELL), *_OUTPUT_KEYS)
_FILE_KEYS = ("version", "job")

# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_VARIABLE = re.compile(r"\$\{(?P<braced>\w+)\}")
_FIELD = re.compile(
    rf"""
    (?P<doubled>\$\$|\{{\{{|\}}\}})
    | {_VARIABLE.pattern}
    | \$(?P<bare>[A-Za-z_]\w*)
    | \{{date(?::(?P<format>[^{{}}]+))?\}}
    | (?P<of_source>{values.FIELD.pattern})
    | (?P<unknown>\$?\{{[^{{}}]*\}}?|\}})
    """,
    re.VERBOSE | re.ASCII,
)
# What strftime knows on every platform. It copies any other directive through, or drops it.
_DATE_FORMAT = re.compile(r"(?:[^%]|%[aAbBdfFGHIjmMpSuUVwWyYzZ%])*")


@dataclass(frozen=True)
class JobFile:
    """A checked job file. Paths are expanded, and local ones are absolute."""

    jobs: tuple[Mapping[str, Any], ...]
    report: str | None  # of the whole run; a job's own report is among its arguments
    storage_options: dict[str, Any]  # those at the top of the file, for that report


def read_job_file(
    path: str | os.PathLike[str], *, date: datetime, environ: Mapping[str, str] = os.environ
) -> JobFile:
    """Read and check every job in the file, opening no source or target.

    Keys at its top are defaults for each ``[[job]]``, and relative paths start from its folder.
    """
    reader = _Reader(Path(path).absolute().parent, date, environ)
    try:
        return reader.read(_parse_toml(_decode(_read_bytes(Path(path)))))
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest right spelling, or nothing if none is near."""
    # A flag's dashes would make any two flags look alike.
    stems = {name.lstrip("-"): name for name in known}
    stem = word.strip("- ").lower()
    nearest = [other for other in stems if stem and other.startswith(stem)]
    nearest += difflib.get_close_matches(stem, stems, n=1)
    return f"Did you mean {stems[nearest[0]]!r}?" if nearest else ""


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"{error.strerror}. Give the path of a local TOML job file.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"a job file may have at most {MAX_BYTES // 2**20} MiB. Split it.")
    return content


def _decode(content: bytes) -> str:
    marked = (name for mark, name in _MARKS.items() if content.startswith(mark))
    # TOML begins with an ASCII character, so a zero byte there gives away unmarked UTF-16.
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(content.find(b"\0", 0, 2), "utf-8")
    encoding = next(marked, unmarked)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not {encoding.upper()} text. Save the file as UTF-8."
        ) from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").removesuffix("\x1a"))


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply.") from None
    except ValueError as error:
        # The line itself is not quoted, since it may hold a secret.
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1 if place else -1]
        raise InputError(f"this is not valid TOML: {error}. {_syntax_advice(line)}") from None


def _syntax_advice(line: str) -> str:
    if re.search("[\u2018\u2019\u201c\u201d]", line):
        return "Replace the curly quotes with straight ones."
    if "\u00a0" in line:
        return "Replace the no-break space with a plain one."
    if "\\" in line:
        return "Put a path with backslashes in single quotes."
    return 'Write key = value, once for each key, as in lam = 2.5, fwhm = "6h" or fill = true.'


@dataclass(frozen=True)
class _Reader:
    folder: Path
    date: datetime
    environ: Mapping[str, str]

    def read(self, document: Mapping[str, Any]) -> JobFile:
        _check_version(document.get("version", JOB_FILE_VERSION))
        top = {key: value for key, value in document.items() if key not in _FILE_KEYS}
        defaults = self.options(top, also_known=_FILE_KEYS)
        report = defaults.pop("report", None)

        tables = document.get("job", [{}] if "source" in top or "target" in top else [])
        tables = [tables] if isinstance(tables, dict) else tables
        if not isinstance(tables, list) or {type(table) for table in tables} != {dict}:
            raise InputError("it lists no jobs. Add a [[job]] table with a source and a target.")

        jobs = []
        for number, table in enumerate(tables, 1):
            try:
                jobs.append(_complete(with_overrides(defaults, self.options(table))))
            except InputError as error:
                raise InputError(f"job {number}: {error}") from None
        _check_outputs_differ(jobs, report)
        return JobFile(tuple(jobs), report, defaults.get("storage_options", {}))

    def options(self, table: Mapping[str, Any], also_known: Sequence[str] = ()) -> dict[str, Any]:
        options = {}
        for written, value in table.items():
            key = written.replace("-", "_")
            if key not in _PARSERS:
                advice = suggest(key, [*_PARSERS, *also_known])
                raise InputError(
                    f"unknown key {written!r}. "
                    + (advice or "The keys are the flags of `sandwich smooth --help`.")
                )
            if key in options:
                raise InputError(f"{key} is given twice, with '-' and with '_'. Keep one.")
            try:
                options[key] = self.expand(key, _PARSERS[key](value))
            except InputError as error:
                raise InputError(f"{written}: {error}") from None
        return options

    def expand(self, key: str, value: Any) -> Any:
        if key in PATH_KEYS:
            return self.path(value) if isinstance(value, str) else tuple(map(self.path, value))
        # A key written below a [storage_options] header lands in that table, and would be lost.
        if key == "storage_options" and (strays := _strays(value)):
            raise InputError(f"{strays[0]} is no storage option. Move it above this table.")
        return self.variables(value) if key in ("storage_options", "scheduler") else value

    def variables(self, value: Any) -> Any:
        """Fill in ``${NAME}`` alone, since a secret may hold any other ``$`` or brace."""
        if isinstance(value, dict):
            return {key: self.variables(item) for key, item in value.items()}
        return _VARIABLE.sub(self.variable, value) if isinstance(value, str) else value

    def variable(self, match: re.Match[str]) -> str:
        name = match["braced"] or match["bare"]
        # An empty root would move the path to the top of the disk.
        if not self.environ.get(name):
            raise InputError(f"the environment variable {name} is unset or empty. Set it.")
        return self.environ[name]

    def path(self, template: str) -> str:
        # "D:\new\table" is valid TOML, but holds a newline and a tab.
        if re.search(r"[\x00-\x1f]", template):
            raise InputError(
                "the path holds a control character. Put a path with backslashes in single quotes."
            )
        text = _FIELD.sub(self.field, template)
        if "://" in text:
            return text
        try:
            os.fsencode(text)
        except UnicodeEncodeError:
            raise InputError(
                f"this machine's locale cannot spell {text}. Set PYTHONUTF8=1."
            ) from None
        return str(self.folder / os.path.expanduser(text))

    def field(self, match: re.Match[str]) -> str:
        if match["doubled"]:
            return match["doubled"][0]
        if match["of_source"]:
            return match[0]
        if match["braced"] or match["bare"]:
            return self.variable(match)
        pattern = match["format"] or "%Y-%m-%d"
        if match["unknown"] or "%" not in pattern or not _DATE_FORMAT.fullmatch(pattern):
            raise InputError(
                f"{match[0]} is not understood. A path may hold {{date}}, {{date:%Y/%m/%d}}, "
                "{name}, {stem}, {parent} and ${NAME}; write {{, }} and $$ for the plain signs."
            )
        return self.date.strftime(pattern)


def _strays(storage_options: Mapping[str, Any]) -> list[str]:
    """A bucket has a region too, which is a plain word and no range."""
    is_buckets = re.fullmatch(r"[\w${}.-]*", str(storage_options.get("region", "")))
    return [k for k in storage_options if k in _PARSERS and not (k == "region" and is_buckets)]


def with_overrides(options: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Lay one set of arguments over another.

    A choice of cluster replaces the earlier choice, and storage options are merged key by key.
    """
    cluster = {"workers", "scheduler"}
    replaced = cluster if cluster & overrides.keys() else set()
    merged = {key: value for key, value in options.items() if key not in replaced} | dict(overrides)
    if "storage_options" in options:
        merged["storage_options"] = options["storage_options"] | merged["storage_options"]
    return merged


def _check_version(version: object) -> None:
    if type(version) is not int or version < 1:
        raise InputError(f"version is {version!r}, not a whole number from 1. Write version = 1.")
    if version > JOB_FILE_VERSION:
        raise InputError(
            f"it has version {version}, and this release reads up to {JOB_FILE_VERSION}. "
            "Upgrade sandwich-dask."
        )


def _complete(job: dict[str, Any]) -> dict[str, Any]:
    for key in ("source", "target"):
        if key not in job:
            raise InputError(f'it has no {key}. Add {key} = "PATH".')
    return job


def _check_outputs_differ(jobs: Sequence[Mapping[str, Any]], report: str | None) -> None:
    owners = {_identity(report): "the run's report"} if report else {}
    for number, job in enumerate(jobs, 1):
        for key in filter(job.__contains__, _OUTPUT_KEYS):
            owner = f"the {key} of job {number}"
            first = owners.setdefault(_identity(job[key]), owner)
            if first != owner and not values.FIELD.search(job[key]):
                raise InputError(f"{owner} is also {first}. Give each a path of its own.")


def _identity(path: str) -> str:
    return path.rstrip("/") if "://" in path else os.path.realpath(path)
