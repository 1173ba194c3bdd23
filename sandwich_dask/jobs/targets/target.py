"""A place that a job writes: whether it may, and the lock and workspace while it does."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sandwich_dask.errors import InputError, SandwichError
from sandwich_dask.formats.targets import is_result
from sandwich_dask.jobs.resume.workspace import Workspace
from sandwich_dask.storage.location import Location
from sandwich_dask.storage.lock import Lock, acquire

RECEIPT_VERSION = 1


class Target(ABC):
    """At every instant it is absent, or its previous whole content, or its new whole content.

    A finished target has a *receipt*, by which the same job knows it again.
    """

    lock: Lock  # while claimed

    def __init__(self, location: Location) -> None:
        self.location = location
        self.place = location.resolved()
        self.workspace = Workspace(self._workspace_location())
        self.worth_resuming = False
        self.fingerprint = ""

    def _workspace_location(self) -> Location:
        return self.place.with_name(f".{self.place.name}.sandwich")

    @property
    def builds_in(self) -> Path | None:
        """The local folder that holds the result before it is published, once claimed."""
        return self.workspace.location.local

    @abstractmethod
    def receipt(self) -> dict[str, Any]:
        """What the job that wrote it left there; empty if there is none."""

    @abstractmethod
    def _is_as_written(self, receipt: Mapping[str, Any]) -> bool: ...

    @abstractmethod
    def _is_vacant(self) -> bool:
        """Whether writing here destroys nothing."""

    def _recover(self) -> None:  # noqa: B027
        """Undo what a kill left half done."""

    def _new_receipt(self, outcome: Mapping[str, Any], contents: object) -> dict[str, Any]:
        head = {"receipt_version": RECEIPT_VERSION, "fingerprint": self.fingerprint}
        return {**head, "contents": contents, **outcome}

    def needs_writing(self, fingerprint: str | None, overwrite: bool) -> bool:
        """False if it holds this job's result already; an error if it may not be replaced.

        A dry run has no fingerprint, and gives any receipt the benefit of the doubt.
        """
        if self._is_vacant():
            return True
        receipt = self.receipt()
        if not receipt and not is_result(self.location):
            raise InputError(
                f"{self.location} exists, and is not an array store or a file of the format that "
                "its name says. It is never replaced: choose another target, or remove it yourself."
            )
        if overwrite or (receipt and fingerprint is None):
            return True
        if not receipt:
            why = ""
        elif receipt.get("fingerprint") != fingerprint:
            why = ", and may hold the result of another source or other options"
        elif self._is_as_written(receipt):
            return False
        else:
            why = ", and has changed since this job wrote it"
        raise InputError(
            f"{self.location} already exists{why}. "
            "Use overwrite=True (--overwrite) to replace it, or choose another target."
        )

    @contextmanager
    def claimed(self, fingerprint: str, overwrite: bool) -> Iterator[bool]:
        """Hold the lock and the workspace, and tell whether the target still needs writing.

        The workspace outlives a failure if there is something in it to resume.
        """
        self.fingerprint = fingerprint
        self.lock = acquire(self.workspace.lock, self.location)
        self.worth_resuming = True  # until it is known whose the workspace is
        try:
            self._recover()
            self.worth_resuming = self.workspace.state.is_file()
            needed = self.needs_writing(fingerprint, overwrite)
            self.workspace.begin(fingerprint)
            yield needed
            self.worth_resuming = False
        finally:
            self._let_go()

    def _let_go(self) -> None:
        try:
            if not self.worth_resuming:
                with suppress(SandwichError):  # the next job here clears what is left
                    self.lock.confirm()
                    self.workspace.discard()
        finally:
            self.lock.release()
            if folder := self.workspace.location.local:
                with suppress(OSError):
                    folder.rmdir()
