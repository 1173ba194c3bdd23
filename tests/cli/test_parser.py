import re
import shlex
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from sandwich_dask.cli.main import main
from sandwich_dask.cli.parser import parse
from sandwich_dask.errors import InputError
from sandwich_dask.options.table import FLAGS


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {}),
        ("--lam 5", {"lam": 5}),
        ("--lam 0", {"lam": 0}),
        ("--lam 5,auto,2e-1", {"lam": (5, None, 0.2)}),
        ("--lam 'z=5, y = auto'", {"lam": {"z": 5, "y": None}}),
        ("--lam z=5 --lam y=2", {"lam": {"z": 5, "y": 2}}),
        ("--knots 10,AUTO", {"knots": (10, None)}),
        ("--knots '(24, 8)'", {"knots": (24, 8)}),
        ("--fwhm 1e1", {"fwhm": 10}),
        ("--fwhm time=30d,lat=2.5", {"fwhm": {"time": timedelta(days=30), "lat": 2.5}}),
        ("--period '1.5 h'", {"period": timedelta(minutes=90)}),
        ("--basis x=smoothing-spline", {"basis": {"x": "smoothing-spline"}}),
        ("--derivative x=1 --derivative y=2", {"derivative": {"x": 1, "y": 2}}),
        ("--dim z --dim y,x --var 'sea ice'", {"dim": ("z", "y", "x"), "var": ("sea ice",)}),
        ("--criterion AICc --inflation 1.4", {"criterion": "aicc", "inflation": 1.4}),
        ("--fill --standard-error", {"fill": True, "standard_error": True}),
        ("--mask a,b=c.zarr", {"mask": "a,b=c.zarr"}),
        (
            "--storage-option token=a=b,c --storage-option skip_signature=true",
            {"storage_options": {"token": "a=b,c", "skip_signature": True}},
        ),
    ],
)
def test_flags_become_arguments(flags, expected):
    options = parse(["smooth", "in", "out", *shlex.split(flags)]).options
    assert options == {"source": "in", "target": "out", **expected}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("smooth in", "required: TARGET"),
        ("smooth '' out", "the source is empty"),
        ("smooth in out --lamda 3", r"unknown flag --lamda\. Did you mean '--lam'"),
        ("smooth in out --over", "Did you mean '--overwrite'"),
        ("smooth in out --lam 1 2", "join a flag's values with commas"),
        ("smooth in out --lam 1 --lam 2", "--lam: it is given more than once"),
        ("smooth in out --lam 1,", "--lam: '' is not a number"),
        ("smooth in out --lam 1,x=2", "names only some"),
        ("smooth in out --lam x=1 --lam x=2", "names a dimension twice"),
        ("smooth in out --knots 2.5", "--knots: '2.5' is not a whole number"),
        ("smooth in out --fwhm 6px", "unknown unit"),
        ("smooth in out --fwhm 2vox", "coordinate's own units"),
        ("smooth in out --fwhm 1e30d", "too long"),
        ("smooth in out --criterion bic", "gcv, aicc, cv"),
        ("smooth in out --mask ''", "--mask: it is empty"),
        ("run job.toml --date 01/02/2026", "--date: .* Write 2026-01-31"),
        ("run job.toml --lam 3", "unknown flag --lam"),
    ],
)
def test_a_mistake_is_named(line, message):
    with pytest.raises(InputError, match=message):
        parse(shlex.split(line))


@pytest.mark.parametrize(
    "line",
    [
        "smooth in out --storage-option hunter2",
        "smooth in out --storage-options token=hunter2",
        "smooth in out --storage-opt=token=hunter2",
        "smooth in out --storage-option region=x token=hunter2",
        "https://user:hunter2@example.org/in.zarr?signature=hunter2 out",
    ],
)
def test_a_mistake_echoes_no_secret(line, capsys):
    assert main(shlex.split(line)) == 2
    error = capsys.readouterr().err
    assert error.count("\n") == 1
    assert "hunter2" not in error


def test_dates():
    def date(text):
        return parse(["run", "job.toml", "--date", text]).options["date"]

    assert date("2026-01-31") == datetime(2026, 1, 31, tzinfo=UTC)
    assert date("2026-01-31T23:00:00-05:00").day == 31
    assert round((datetime.now(UTC) - date("yesterday")) / timedelta(hours=1)) == 24


def test_every_flag_has_a_line_in_the_manual():
    manual = (Path(__file__).parents[2] / "docs" / "cli.md").read_text("utf-8")

    assert [option.flag for option in FLAGS.values() if f"`{option.flag}" not in manual] == []


@pytest.mark.parametrize("command", [[], ["smooth"], ["run"]])
def test_the_examples_in_the_help_parse(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--help"])
    examples = re.findall(r"^  sandwich (.*)$", capsys.readouterr().out, re.MULTILINE)

    assert examples
    assert [parse(shlex.split(line)).name for line in examples] == [e.split()[0] for e in examples]


@pytest.mark.parametrize(
    ("flag", "start"), [("--help", r"usage: sandwich "), ("--version", r"sandwich-dask \d+\.\d+")]
)
def test_help_and_version_import_nothing_heavy(flag, start):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "sandwich_dask", flag],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}

    assert re.match(start, result.stdout)
    assert "argparse" in imported
    assert not imported & {"numpy", "scipy", "dask", "distributed", "xarray", "zarr", "rich"}


@pytest.mark.parametrize("flag", ["--lam", "--dim", "--missing", "--region", "--clip"])
def test_a_url_in_the_wrong_place_is_not_quoted(flag):
    with pytest.raises(InputError, match="is a URL") as caught:
        parse(["smooth", "a", "b", flag, "https://host/x?a=1,b&sig=hush"])
    assert "hush" not in str(caught.value)
