"""Every example and every code block of the manual runs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import sandwich_dask as sd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        command, cwd=folder, env={**os.environ, "PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return done.stdout


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [block for block in found if block[1] != "text" and not block[0].startswith("not run")]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p)], ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    script = []
    for note, language, code in blocks(page):
        if note.startswith("file: "):
            script.append(f"open({note.removeprefix('file: ')!r}, 'w').write({code!r})")
        elif language == "sh":
            script.append(f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)")
        else:
            assert language == "python", f"nothing checks this {language} block:\n{code}"
            script.append(code)
    run([sys.executable, "-c", "\n".join(script)], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@pytest.mark.parametrize(
    "name", ["before_after", "brain_gradient", "sea_temperature", "three_methods"]
)
def test_an_example_draws_its_picture(name, tmp_path):
    run([sys.executable, ROOT / "examples" / f"{name}.py", tmp_path], tmp_path)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_a_real_scan_goes_from_store_to_store(tmp_path):
    run([sys.executable, ROOT / "examples" / "mri_to_zarr.py", tmp_path], tmp_path)
    scan, smooth = (xr.open_zarr(tmp_path / f"{name}.zarr").scan for name in ("scan", "smooth"))
    assert smooth.chunks == scan.chunks
    xr.testing.assert_allclose(smooth, sd.smooth(scan, list("xyz"), fwhm=5), atol=1e-2)
