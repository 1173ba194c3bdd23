"""A job's inputs, and the proof that they stayed as they were."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from sandwich_dask.errors import InputError, TransientError
from sandwich_dask.jobs.resume.inventory import Inventory, take_inventory
from sandwich_dask.storage.location import Location
from sandwich_dask.storage.presence import flickered, vanished

_MOST_RECHECKED = 32


class ChangedError(TransientError):
    """An input was rewritten, so the work done on it must not be resumed."""


@contextmanager
def opening(locations: Iterable[Location]) -> Iterator[None]:
    """Do not call an input damaged, or an option wrong, because a part was away for a moment."""
    try:
        yield
    except InputError as error:
        unfound = error.__cause__.filename if isinstance(error.__cause__, FileNotFoundError) else ""
        for location in locations:
            if (location.local and str(unfound) == location.path) or not (
                location.exists() or location.matches()
            ):
                raise vanished(location) from error
            missed = location.presence.missed if location.presence else ()
            for path in sorted(missed, key=len)[:_MOST_RECHECKED]:
                if (part := replace(location, path=path)).stat():
                    raise flickered(part) from error
        raise


@contextmanager
def hurrying(locations: Iterable[Location]) -> Iterator[None]:
    """After a failure or a signal, neither stray tasks nor the clean-up wait for faults to pass."""
    try:
        yield
    except BaseException:
        for location in locations:
            location.hurry()
        raise


class Inputs:
    """The inventories of watched ``locations``, taken now. ``companions`` go with the source."""

    def __init__(self, locations: Mapping[str, Location], companions: Sequence[Location]) -> None:
        self._locations, self._companions = locations, companions
        self.inventories = {role: self._take(role) for role in locations}

    def _take(self, role: str) -> Inventory:
        companions = self._companions if role == "source" else ()
        return take_inventory(self._locations[role], companions)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """An input that looks damaged because it was being rewritten is worth a retry."""
        try:
            yield
        except InputError:
            if not any(location.is_web for location in self._locations.values()):
                self.require_steady()
            raise

    def require_steady(self) -> None:
        for role, location in self._locations.items():
            try:
                now = self._take(role).marks
            except InputError as error:  # a bucket, a link's end or a permission that has gone
                raise TransientError(str(error)) from error
            before = self.inventories[role].marks
            if not np.isin(now, before).all():
                raise ChangedError(
                    f"The {role} {location} changed while the job ran, so the result is not "
                    "published. Run the job again once nothing writes to it."
                )
            if len(now) != len(before):
                raise vanished(f"The {role} {location}, or a part of it,")
