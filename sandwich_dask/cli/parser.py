"""The grammar of the command line. It imports no numerical library, so ``--help`` is instant."""

import argparse
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

from sandwich_dask.errors import InputError
from sandwich_dask.jobs.jobfile import suggest
from sandwich_dask.options import values
from sandwich_dask.options.table import FLAGS, GROUPS, PER_AXIS, Is, Option

_EXAMPLES = """\
examples:
  sandwich demo
  sandwich inspect scan.zarr
  sandwich smooth scan.zarr smooth.zarr
  sandwich smooth scan.nii.gz smooth.nii.gz --fwhm 4 --mask brain.nii.gz
  sandwich run nightly.toml --date 2026-01-31

exit status:
  0 done    2 a mistake that a retry cannot mend    75 a failure worth retrying
  1 an unexpected error    130, 143 stopped by Ctrl-C or SIGTERM; run again to resume
"""
_SMOOTH_EXAMPLES = """\
examples:
  sandwich smooth scan.zarr smooth.zarr --plot check.png
  sandwich smooth stack.ome.tif smooth.zarr --fwhm z=2,y=0.5,x=0.5 --dtype uint16
  sandwich smooth sst.nc filled.nc --var sst --period lon=360 --fill
  sandwich smooth huge.zarr try.zarr --region z=100:164,y=0:512 --plot try.png
  sandwich smooth 'scans/*.nii.gz' 'smooth/{stem}_6mm.nii.gz' --fwhm 6mm --missing 0
  sandwich smooth s3://bucket/raw.zarr s3://bucket/smooth.zarr --workers 8 --dry-run
"""
_RUN_EXAMPLES = """\
A job file takes the flags of `sandwich smooth` as keys:

  fwhm = 4

  [[job]]
  source = "${DATA}/{date:%Y/%m/%d}/scan.zarr"
  target = "smooth/{date}.zarr"

examples:
  sandwich run nightly.toml --dry-run
  sandwich run nightly.toml --date yesterday --report run.json
"""
_PER_AXIS_HELP = (
    "Give one value (5), one for each smoothed axis (5,auto,2), or values by\n"
    "name (z=5,y=2). An axis takes at most one of --lam, --fwhm and --edf."
)

_RUN_OPTIONS = (
    Option("date", Is.RUN, values.moment, "DATE", "{date}: 2026-01-31, yesterday or today (UTC)"),
    *(FLAGS[key] for key in ("report", "overwrite", "dry_run")),
    *GROUPS["where it runs"],
)
_DEMO_OPTIONS = (
    Option("keep", Is.RUN, values.text, "FOLDER", "leave the two stores in this new folder"),
    FLAGS["workers"],
)
_COMMAND_OPTIONS = {"smooth": tuple(FLAGS.values()), "run": _RUN_OPTIONS, "demo": _DEMO_OPTIONS}
_COMMAND_OPTIONS["inspect"] = tuple(FLAGS[key] for key in ("var", "axes", "storage_options"))
_PATHS = {"smooth": ("source", "target"), "run": ("job_file",), "demo": (), "inspect": ("source",)}


@dataclass(frozen=True)
class Command:
    """A parsed command line. ``options`` holds only what the user gave."""

    name: str
    options: dict[str, Any]
    quiet: bool
    traceback: bool


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(
            # An abbreviation that works today would break when a later flag shares it.
            allow_abbrev=False,
            formatter_class=partial(argparse.RawDescriptionHelpFormatter, max_help_position=26),
            **settings,
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parse(arguments: Sequence[str]) -> Command:
    """Check ``arguments``, opening no file. ``--help`` and ``--version`` print and exit."""
    parser = _build()
    given, extra = parser.parse_known_args(_joined(arguments) or ["--help"])
    if given.version:
        from importlib.metadata import version

        print(f"sandwich-dask {version('sandwich-dask')}")
        parser.exit()
    if given.command is None:
        parser.error("give a command: smooth, inspect, run or demo")
    known = _COMMAND_OPTIONS[given.command]
    if extra:
        raise InputError(_explain_extra(given.command, extra, [option.flag for option in known]))

    options = {key: getattr(given, key) for key in _PATHS[given.command]}
    for key, path in options.items():
        try:
            options[key] = values.paths(path)
        except InputError:
            raise InputError(f"the {key.replace('_', ' ')} is empty. Give a path.") from None
    for option in known:
        if (value := getattr(given, option.key)) is not None:
            try:
                options[option.key] = option.parse(_merge_repeats(option, value))
            except InputError as error:
                raise InputError(f"{option.flag}: {error}") from None
    return Command(given.command, options, given.quiet, given.traceback)


def _joined(arguments: Sequence[str]) -> list[str]:
    """With ``--clip -1:1`` as ``--clip=-1:1``, since argparse would take the value for a flag."""
    flags, joined = {option.flag for option in FLAGS.values() if option.metavar}, [""]
    for word in arguments:
        is_value = joined[-1] in flags and re.match(r"-(\.?\d|inf)", word)
        joined.append(f"{joined.pop()}={word}" if is_value else word)
    return joined[1:]


def _merge_repeats(option: Option, given: Any) -> Any:
    if option.metavar is None or option.parse_one is values.settings:
        return given
    by_axis = Is.BY_AXIS in option.kind or option.key == "region"
    by_name = by_axis and all("=" in item for item in given)
    if option.parse_one in (values.names, values.numbers) or by_name:
        return ",".join(given)
    if len(given) > 1:
        raise InputError("it is given more than once. Give it once.")
    return given[0]


def _explain_extra(command: str, extra: Sequence[str], flags: Sequence[str]) -> str:
    # Only a flag's name is echoed, since what follows it may be a secret.
    unknown = [word.partition("=")[0] for word in extra if word.startswith("-")]
    if unknown:
        advice = suggest(unknown[0], [*flags, "--quiet", "--traceback"])
        return f"unknown flag {unknown[0]}. {advice or f'See `sandwich {command} --help`.'}"
    return (
        "too many arguments. Put a path with spaces in quotes, and join a flag's values with "
        f"commas. See `sandwich {command} --help`."
    )


def _build() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sandwich",
        description="Smooth arrays too large for memory, with the amount chosen from the data.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")

    def add_command(name: str, arguments: str, summary: str, epilog: str = "") -> Any:
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            usage=f"sandwich {name} {arguments}[options]",
            epilog=epilog,
        )
        command.add_argument(
            "-q", "--quiet", action="store_true", help="print only warnings and errors"
        )
        command.add_argument(
            "--traceback", action="store_true", help="show where in the code an error arose"
        )
        return command

    smooth = add_command("smooth", "SOURCE... TARGET ", "smooth files or stores", _SMOOTH_EXAMPLES)
    smooth.add_argument("source", metavar="SOURCE", nargs="+", help="files, stores or a wildcard")
    smooth.add_argument(
        "target",
        metavar="TARGET",
        help="its ending picks the format; for many, a folder or a pattern with {stem}",
    )
    for title, options in GROUPS.items():
        group = smooth.add_argument_group(title, _PER_AXIS_HELP if title == PER_AXIS else None)
        _add_options(group, [option for option in options if option.key in FLAGS])

    inspect = add_command("inspect", "SOURCE... ", "say what a file or store is taken to be")
    inspect.add_argument("source", metavar="SOURCE", nargs="+", help="one, or the parts of one")
    _add_options(inspect, _COMMAND_OPTIONS["inspect"])

    run = add_command("run", "JOB.toml ", "run every job in a job file", _RUN_EXAMPLES)
    run.add_argument("job_file", metavar="JOB.toml", help="the flags below override its keys")
    _add_options(run, _RUN_OPTIONS)

    _add_options(add_command("demo", "", "smooth a made-up noisy volume"), _DEMO_OPTIONS)
    return parser


def _add_options(group: Any, options: Iterable[Option]) -> None:
    for option in options:
        kind = (
            {"action": "append", "metavar": option.metavar}
            if option.metavar
            else {"action": "store_true"}
        )
        group.add_argument(option.flag, dest=option.key, default=None, help=option.help, **kind)
