"""What a job keeps beside its target so that a retry can resume.

    lock
    state.json                       the version of this layout, and the job's fingerprint
    job/fits/<n>.zarr, <n>.json      the fit of the n-th variable, and the note that it is whole
    job/blocks/<array>/<block>.json  the sizes of the chunks of a finished block, by key
    job/clipped/<array>/<block>_<n>  the block had n cells clipped; <array>-range/ is for ``clip``

A note is written after what it describes, and is believed only if the sizes still agree, since a
machine that loses power may keep the note and lose the data.
"""

import json
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from sandwich_dask.storage.location import Location

STATE_VERSION = 1
REQUESTS_AT_ONCE = 16


def read_json(location: Location) -> dict[str, Any]:
    """The object stored there; empty if it is absent or damaged."""
    return parse_json(location.read_bytes())


def parse_json(content: object) -> dict[str, Any]:
    try:
        parsed = json.loads(content) if isinstance(content, str | bytes) else None
    except ValueError:
        return {}
    return parsed if isinstance(parsed, dict) else {}


def write_json(location: Location, content: Mapping[str, Any]) -> None:
    location.write_bytes(json.dumps(content).encode())


def sizes_under(location: Location) -> dict[str, int]:
    return {entry.key: entry.size for entry in location.scan()}


@dataclass(frozen=True)
class Workspace:
    """The folder of one target's unfinished job. Only the holder of its lock may change it."""

    location: Location
    _fits: dict[int, Location] = field(default_factory=dict, compare=False)

    @property
    def lock(self) -> Location:
        return self.location.child("lock")

    @property
    def state(self) -> Location:
        return self.location.child("state.json")

    @property
    def job(self) -> Location:
        return self.location.child("job")

    def begin(self, fingerprint: str) -> None:
        """Keep what an earlier attempt at this same job left, and discard any other job's."""
        state = {"state_version": STATE_VERSION, "fingerprint": fingerprint}
        if read_json(self.state) != state:
            # Disown the old work first, so that a kill while deleting it leaves none to trust.
            write_json(self.state, state | {"fingerprint": None})
            self.job.clear()
            write_json(self.state, state)

    def discard(self) -> None:
        """Delete everything but the lock."""
        self.location.delete([self.state.name])
        self.job.clear()
        self.location.delete([key for key in sizes_under(self.location) if key != self.lock.name])

    def fit(self, index: int) -> Location:
        return self._fits.setdefault(index, self.job.child(f"fits/{index}.zarr").watched())

    def _fit_note(self, index: int) -> Location:
        return self.job.child(f"fits/{index}.json")

    def note_fit(self, index: int, note: Mapping[str, Any]) -> None:
        write_json(self._fit_note(index), {**note, "sizes": sizes_under(self.fit(index))})

    def fit_note(self, index: int) -> dict[str, Any] | None:
        """What was noted with that fit, or None if it is not there whole."""
        note, fit = read_json(self._fit_note(index)), self.fit(index)
        if not note or note.get("sizes") != sizes_under(fit):
            return None
        if fit.presence:
            fit.presence.expect(fit.path, note["sizes"])
        return note

    @property
    def blocks(self) -> Location:
        return self.job.child("blocks")

    @property
    def clipped(self) -> Location:
        return self.job.child("clipped")

    def finished_blocks(self, stored: Mapping[str, int]) -> dict[str, dict[str, int]]:
        """The notes under ``blocks`` that ``stored`` bears out, by key. Deletes the others."""
        keys = list(sizes_under(self.blocks))
        with ThreadPoolExecutor(REQUESTS_AT_ONCE) as pool:
            notes = pool.map(read_json, map(self.blocks.child, keys))
            finished = {
                key: note["sizes"]
                for key, note in zip(keys, notes, strict=True)
                if "sizes" in note and note["sizes"].items() <= stored.items()
            }
        self.blocks.delete([key for key in keys if key not in finished])
        return finished
