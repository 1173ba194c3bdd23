import logging
from types import SimpleNamespace

from sandwich_dask.cli.console import Console


def lines(capsys):
    return [line.partition(" ")[2] for line in capsys.readouterr().err.splitlines()]


def test_a_log_gets_a_line_every_ten_seconds_however_many_passes_run(monkeypatch, capsys):
    clock = SimpleNamespace(now=0, monotonic=lambda: clock.now)
    monkeypatch.setattr("sandwich_dask.cli.console.time", clock)
    console = Console()

    for clock.now in range(26):
        console.progress("fit", clock.now, 25)
    for done in [0, 1, 2] * 100:
        console.progress("solve", done, 2)

    expected = ["fit: 0/25", "fit: 10/25", "fit: 20/25", "fit: 25/25", "solve: 0/2", "solve: 2/2"]
    assert lines(capsys) == expected


def test_another_librarys_log_is_one_line_without_secrets(capsys):
    with Console().working():
        logging.getLogger("other").error("no\nhttps://example.org/a?sig=x", exc_info=OSError())
    assert lines(capsys) == ["warning: other: no https://example.org/a"]
