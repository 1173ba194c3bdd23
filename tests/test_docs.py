"""Every example and every code block of the manual runs."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

import sandwich_dask as sd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def read(path):
    return path.read_text(encoding="utf-8")


def wording(text):
    """Its words without its numbers, whose last digits differ between machines."""
    return " ".join(re.sub(r"\d[\d.,]*", "0", text).split())


def run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = {**os.environ, "PATH": path, "MPLBACKEND": "agg"}
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return done.stdout


def blocks(page):
    found = BLOCK.findall(read(page))
    return [block for block in found if block[1] != "text" and not block[0].startswith("not run")]


def program(page):
    """One Python program that does all that the page's blocks do."""
    script = []
    for note, language, code in blocks(page):
        if note.startswith("file: "):
            script.append(f"open({note.removeprefix('file: ')!r}, 'w').write({code!r})")
        elif language == "sh":
            script.append(f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)")
        else:
            assert language == "python", f"nothing checks this {language} block:\n{code}"
            script.append(code)
    return "\n".join(script)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    printed = run([sys.executable, "-c", program(page)], tmp_path)
    for note, _, shown in BLOCK.findall(read(page)):
        if note == "output":
            assert wording(shown) in wording(printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", read(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", read(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "name", ["before_after", "brain_gradient", "sea_temperature", "three_methods"]
)
def test_an_example_draws_its_picture(name, tmp_path):
    run([sys.executable, ROOT / "examples" / f"{name}.py", tmp_path], tmp_path)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: sandwich_dask\.(\w+)$", read(ROOT / "docs/reference.md"), re.M)
    assert sorted(listed) == sorted(sd.__all__)


def test_every_file_states_the_same_version():
    version = tomllib.loads(read(ROOT / "pyproject.toml"))["project"]["version"]
    assert yaml.safe_load(read(ROOT / "CITATION.cff"))["version"] == version
    texts = [read(path) for path in [*PAGES, *(ROOT / "deploy").rglob("*.yaml")]]
    assert set(re.findall(r"sandwich-dask:([\d.]+)", "\n".join(texts))) == {version}
