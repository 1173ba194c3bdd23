import codecs
from datetime import UTC, datetime
from pathlib import Path

import pytest

from sandwich_dask.errors import InputError
from sandwich_dask.jobs.jobfile import MAX_BYTES, read_job_file

SAMPLE = Path(__file__).parents[1] / "released" / "data" / "job_v1.toml"
DATE = datetime(2026, 3, 7, 6, 30, tzinfo=UTC)
ENVIRON = {"ROOT": "s3://bucket/raw", "KEY": "k$y{date}", "EMPTY": ""}
PAIR = '[[job]]\nsource = "a.zarr"\ntarget = "b.zarr"\n'


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "job.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_job_file(path, date=DATE, environ=ENVIRON)

    return read


@pytest.mark.parametrize("newline", ["\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
    ],
)
def test_a_file_saved_on_windows_reads_the_same(read, mark, encoding, newline):
    text = SAMPLE.read_text("utf-8")
    assert read(mark + text.replace("\n", newline).encode(encoding)) == read(text)


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("/in/{date}.zarr", "/in/2026-03-07.zarr"),
        ("/in/{date:%Y%j_%H:%M}", "/in/2026066_06:30"),
        ("$ROOT/a", "s3://bucket/raw/a"),
        ("/in/${KEY}", "/in/k$y{date}"),
        ("/in/$$ROOT/{{date}}", "/in/$ROOT/{date}"),
        ("/in/C$/100%.zarr", "/in/C$/100%.zarr"),
        ("https://example.org/a%20b.zarr?x=%2F", "https://example.org/a%20b.zarr?x=%2F"),
        ("~/a.zarr", str(Path.home() / "a.zarr")),
    ],
)
def test_paths_expand_once(read, template, expected):
    assert read(f"source = '{template}'\ntarget = 'b'").jobs[0]["source"] == expected


def test_a_secret_keeps_its_dollars_and_braces(read):
    job = read("storage_options.token = 'a$b{c}$$'\n" + PAIR).jobs[0]
    assert job["storage_options"] == {"token": "a$b{c}$$"}


def test_a_job_can_undo_a_default(read):
    job = read(f'fwhm = 4\nvar = "a"\n{PAIR}fwhm = "auto"\nvar = []\nlam = 2').jobs[0]
    assert (job["fwhm"], job["var"], job["lam"]) == (None, (), 2)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("knotts = 3\n" + PAIR, r"unknown key 'knotts'\. Did you mean 'knots'\?"),
        (PAIR + "lambda = 3", r"job 1: unknown key 'lambda'\. Did you mean 'lam'\?"),
        (PAIR + "FWHM = 3", "Did you mean 'fwhm'"),
        (PAIR.replace("job", "jobs"), "Did you mean 'job'"),
        (PAIR + "zzz = 1", "flags of `sandwich smooth"),
        (PAIR + "dry-run = true\ndry_run = false", "given twice"),
        (PAIR + 'overwrite = "false"', "overwrite: 'false' is neither true nor false"),
        (PAIR + "lam = true", "lam: True is not a number"),
        (PAIR + "lam = nan", "lam: nan is not a number"),
        (PAIR + "knots = 2.5", "knots: 2.5 is not a whole number"),
        (PAIR + "mask = 3", "mask: it must be text"),
        (PAIR + "mask = '${NOPE}/m'", "NOPE is unset or empty"),
        (PAIR + "mask = '$EMPTY/m'", "EMPTY is unset or empty"),
        (PAIR + "mask = '${ROOT:-x}/m'", "is not understood"),
        (PAIR + "mask = '{day}/m'", "{day} is not understood"),
        (PAIR + "mask = '{date/m'", "is not understood"),
        (PAIR + "mask = '{date:YYYY}'", "is not understood"),
        (PAIR + "mask = '{date:%Q}'", "is not understood"),
        (PAIR + r'mask = "D:\new\table"', "control character.*single quotes"),
        (PAIR + r'mask = "D:\data"', "line 4.*single quotes"),
        (PAIR + "mask = \u201cm\u201d", "line 4.*curly quotes"),
        ((PAIR + "# café").encode("cp1252"), "line 4 is not UTF-8"),
        ("[storage_options]\nregion = 'x'\nlam = 3\n" + PAIR, "lam is no storage option"),
        (PAIR + "[[job]]\nsource = 'c'", "job 2: it has no target"),
        (PAIR + PAIR.replace("b.zarr", "./b.zarr/"), "job 2 is also the target of job 1"),
        ("plot = 'p.png'\n" + PAIR + PAIR.replace("b.z", "c.z"), "also the plot of job 1"),
        ("version = 2\nnew_key = 1\n" + PAIR, "version 2.*Upgrade"),
        ("version = '1'\n" + PAIR, "Write version = 1"),
        ("", "lists no jobs"),
        ("job = ['a.zarr']", "lists no jobs"),
        pytest.param("lam = " + "[" * 5000, "nested too deeply", id="nested"),
        pytest.param("#" * (MAX_BYTES + 1), "at most 4 MiB", id="huge"),
    ],
)
def test_a_mistake_is_named(read, content, message):
    with pytest.raises(InputError, match=rf"job\.toml: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    "line",
    ["storage_options.token = hunter2", "storage_options = 'hunter2'", "scheduler = ['hunter2']"],
)
def test_an_error_quotes_no_secret(read, line):
    with pytest.raises(InputError) as raised:
        read(f"{line}\n{PAIR}")
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize("name", ["absent.toml", "."])
def test_a_path_that_is_no_file(tmp_path, name):
    with pytest.raises(InputError, match="local TOML job file"):
        read_job_file(tmp_path / name, date=DATE)
