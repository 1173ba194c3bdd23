"""Writing a single file, such as NetCDF, NIfTI or TIFF, so that it appears only when whole."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.config

from sandwich_dask.errors import InputError
from sandwich_dask.jobs.resume.workspace import read_json, write_json
from sandwich_dask.jobs.targets.target import Target
from sandwich_dask.storage import disk
from sandwich_dask.storage.location import Location


class FileTarget(Target):
    """Once claimed: write the path that ``staged`` gives, and ``publish`` it before leaving."""

    @property
    def _receipt_file(self) -> Location:
        return self.place.with_name(f".{self.place.name}.sandwich.json")

    @property
    def builds_in(self) -> Path:
        scratch = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        return super().builds_in or Path(scratch)

    def receipt(self) -> dict[str, Any]:
        # It lies beside the file, and so may have outlived it.
        receipt = read_json(self._receipt_file)
        return receipt if self._is_as_written(receipt) else {}

    def _is_as_written(self, receipt: Mapping[str, Any]) -> bool:
        entry, noted = self.place.stat(), receipt.get("contents", {})
        if entry is None or entry.size != noted.get("size"):
            return False
        if "stamp" in noted:
            return bool(entry.stamp == noted["stamp"])
        return bool(entry.stamp != noted.get("replaces"))

    def _is_vacant(self) -> bool:
        if self.place.is_file():
            return False
        if self.place.exists():
            raise InputError(
                f"{self.location} is a folder, but its name is that of a file. "
                "It is never replaced: choose another target."
            )
        return True

    @contextmanager
    def staged(self) -> Iterator[Path]:
        """A local path with the target's name, whose folder is deleted on leaving."""
        with disk.explaining("write", self.location):
            parent = self.builds_in
            if self.place.local:
                parent = Path(self.workspace.job.path, "staging")
                disk.remove(parent)
                parent.mkdir(parents=True)
            with tempfile.TemporaryDirectory(prefix="sandwich-", dir=parent) as folder:
                yield Path(folder, self.location.name)

    def publish(self, staged: Path, outcome: Mapping[str, Any]) -> None:
        self.lock.confirm()
        old, size = self.place.stat(), staged.stat().st_size
        # An upload's stamp is known only afterwards, and a kill may come between the two.
        self._leave_receipt(outcome, {"size": size, "replaces": old.stamp if old else None})
        if self.place.remote:
            self.place.remote.write(self.place.path, staged)
        else:
            disk.sync(staged, Path(self._receipt_file.path))
            staged.replace(self.place.path)
            disk.sync(Path(self.place.path).parent)
        if new := self.place.stat():
            self._leave_receipt(outcome, {"size": size, "stamp": new.stamp})

    def _leave_receipt(self, outcome: Mapping[str, Any], contents: Mapping[str, Any]) -> None:
        write_json(self._receipt_file, self._new_receipt(outcome, contents))
