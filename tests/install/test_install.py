"""Install the package as a user would, in fresh environments outside the checkout."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import nibabel
import numpy as np
import pytest
import zarr
from nibabel.testing import data_path

import sandwich_dask as sd
from tests.test_docs import program

pytestmark = [pytest.mark.install, pytest.mark.timeout(1200)]

ROOT = Path(__file__).parents[2]
SCAN = Path(data_path) / "anatomical.nii"


class Environment:
    """A new virtual environment, and a folder to work in."""

    def __init__(self, folder):
        self.folder = folder
        subprocess.run([sys.executable, "-m", "venv", folder / "venv"], check=True)
        self.variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        # With nothing else on the PATH, no command can come from the developer's environment.
        self.variables["PATH"] = f"{folder / 'venv' / 'bin'}{os.pathsep}{os.defpath}"

    def run(self, *command, status=0):
        result = subprocess.run(
            command, cwd=self.folder, env=self.variables, capture_output=True, text=True
        )
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout + result.stderr


@pytest.fixture
def fresh(tmp_path):
    yield Environment(tmp_path)
    shutil.rmtree(tmp_path / "venv")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True)
    (built,) = folder.glob("*.whl")
    return built


def noisy_scan():
    scan = nibabel.load(SCAN).get_fdata()
    return scan + np.random.default_rng(0).normal(0, scan.std(), scan.shape)


def test_the_wheel_is_typed_and_holds_the_package_alone(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert "sandwich_dask/py.typed" in names
    assert {re.split("[/-]", name)[0] for name in names} == {"sandwich_dask"}


@pytest.mark.parametrize("extras", ["", "[all]"])
@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_works(fresh, wheel, origin, extras):
    # From git, pip installs the last commit and not the work tree. Older pips want a host there.
    repository = "git+" + ROOT.as_uri().replace("file://", "file://localhost", 1)
    address = wheel.as_uri() if origin == "wheel" else repository
    fresh.run("python", "-m", "pip", "install", f"sandwich-dask{extras} @ {address}")

    module = Path(fresh.run("python", "-c", "import sandwich_dask as s; print(s.__file__)").strip())
    assert module.is_relative_to(fresh.folder)
    assert module.with_name("py.typed").exists()

    demo = fresh.run("sandwich", "demo")
    before, after = re.search(r"([\d.]+) before, ([\d.]+) after", demo).groups()
    assert float(after) < float(before) / 5

    zarr.create_array(fresh.folder / "scan.zarr", data=noisy_scan(), chunks=(16, 16, 16))
    fresh.run("sandwich", "smooth", "scan.zarr", "smooth.zarr", "--lam", "2", "--workers", "2")
    smoothed = zarr.open_array(fresh.folder / "smooth.zarr")[:]
    np.testing.assert_allclose(smoothed, sd.smooth(noisy_scan(), lam=2), rtol=1e-6, atol=1e-3)

    with_extras = ("sandwich", "smooth", SCAN, "smooth.nii.gz", "--plot", "check.png")
    if extras:
        fresh.run(*with_extras)
        assert nibabel.load(fresh.folder / "smooth.nii.gz").shape == smoothed.shape
        assert (fresh.folder / "check.png").read_bytes().startswith(b"\x89PNG")
    else:
        assert re.fullmatch(r".* error: .*\[(nifti|plot)\].*\n", fresh.run(*with_extras, status=2))


def test_the_readme_and_the_tutorials_need_only_what_they_install(fresh, wheel):
    fresh.run("python", "-m", "pip", "install", f"{wheel}[all]")
    fresh.variables["MPLBACKEND"] = "agg"
    fresh.run("python", "-c", program(ROOT / "README.md"))
    for page in sorted((ROOT / "docs/tutorials").glob("*.md")):
        for line in re.findall(r"^pip install .*", page.read_text("utf-8"), re.MULTILINE):
            fresh.run(*shlex.split(line))
        fresh.run("python", "-c", program(page))


def test_the_dockerfiles_commands_install_and_run_the_nightly_job(fresh):
    dockerfile = (ROOT / "deploy" / "Dockerfile").read_text()
    for line in re.findall(r"^COPY (.*)$", dockerfile, re.MULTILINE):
        *sources, target = line.split()
        for source in sources:
            copy = fresh.folder / target.lstrip("/")
            copy.parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if (ROOT / source).is_dir() else shutil.copy)(ROOT / source, copy)
    (install,) = re.findall(r"^RUN (.*pip install.*)$", dockerfile, re.MULTILINE)
    entry, default = map(json.loads, re.findall(r"^(?:ENTRYPOINT|CMD) (.*)$", dockerfile, re.M))
    zarr.create_array(fresh.folder / "raw/2026/03/07/volume.zarr", data=noisy_scan())
    fresh.variables |= {
        "SOURCE_ROOT": str(fresh.folder / "raw"),
        "TARGET_ROOT": str(fresh.folder / "smooth"),
    }

    fresh.run(*shlex.split(install))
    assert "usage: sandwich" in fresh.run(*entry, *default)
    assert "--nthreads" in fresh.run("dask", "worker", "--help")
    fresh.run(*entry, "run", "etc/sandwich/nightly.toml", "--date", "2026-03-07")

    night = fresh.folder / "smooth/2026/03/07"
    assert json.loads((night / "report.json").read_text())["jobs"][0]["status"] == "written"
    assert zarr.open_array(night / "volume.zarr")[:].std() < noisy_scan().std()
