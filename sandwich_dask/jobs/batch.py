"""From many sources and one folder or pattern to a job for each source."""

import glob
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

from sandwich_dask.errors import InputError
from sandwich_dask.jobs.paths import split_ending
from sandwich_dask.options.table import Is, keys
from sandwich_dask.options.values import FIELD
from sandwich_dask.storage.location import Location

_WILDCARD = re.compile(r"[*?[]")


def expand(job: Mapping[str, Any]) -> list[dict[str, Any]] | None:
    """A job for each source, or None if ``job`` has one target, which all its sources make up.

    The other paths take the same fields as the target. Those of them that are written, and have
    no field, get the source's stem.
    """
    options = job.get("storage_options")
    given = [job["source"]] if isinstance(job["source"], str) else list(job["source"])
    try:
        patterns = [_is_pattern(text, options) for text in given]
        target = _as_pattern(job["target"], len(given) > 1 or any(patterns), options)
    except (InputError, OSError):
        return None  # the job meets the same fault, and reports it
    if target is None:
        return None
    sources: dict[str, Location] = {}
    for text, is_pattern in zip(given, patterns, strict=True):
        found = _matches(text, options) if is_pattern else [text]
        if not found:
            raise InputError(f"Nothing matches {Location.parse(text, options)}. Check the pattern.")
        sources |= {source: Location.parse(source, options) for source in found}

    paths = {key: job[key] for key in keys(Is.BY_CELL) if key in job} | {"target": target}
    for key in set(keys(Is.OUTPUT)) & job.keys():
        paths[key] = job[key] if FIELD.search(job[key]) else "_{stem}".join(split_ending(job[key]))
    jobs = [
        {**job, "source": source} | {key: _filled(path, place) for key, path in paths.items()}
        for source, place in sources.items()
    ]
    # On a rerun a wildcard may match what the first run wrote.
    owners = _owners(jobs, options)
    return [one for one in jobs if not _is_result(one, owners, options)]


def _is_pattern(text: str, options: Any) -> bool:
    place = Location.parse(text, options)
    return bool(_WILDCARD.search(place.path)) and not place.is_web and not place.exists()


def _matches(text: str, options: Any) -> list[str]:
    if "://" not in text:
        return sorted(glob.glob(os.path.expanduser(text), recursive=True))
    folder = text.rstrip("/").rpartition("/")[0]
    return [f"{folder}/{match.name}" for match in Location.parse(text, options).matches()]


def _as_pattern(target: str, is_many: bool, options: Any) -> str | None:
    """The target with fields in it, or None if it is one file or store."""
    place = Location.parse(target, options)
    if FIELD.search(target):
        return target
    if is_many and "*" in place.name:
        return target.replace("*", "{stem}")
    is_dir = bool(place.local and os.path.isdir(place.local))
    # A folder that is new or empty may be the name of one source's Zarr store.
    has_others = is_dir and any(name[0] != "." for name in os.listdir(place.path))
    if split_ending(place.name)[1] and not has_others:
        return None
    if (is_many or (has_others and target.endswith(("/", os.sep)))) and not place.is_zarr():
        return f"{target.rstrip('/')}/{{name}}"
    return None


def _filled(path: str, source: Location) -> str:
    parent = os.path.basename(os.path.dirname(source.path))
    fields = {"name": source.name, "stem": split_ending(source.name)[0], "parent": parent}
    escape = quote if path.startswith(("http", "file://")) else str
    return FIELD.sub(lambda match: escape(fields[match[1]]), path)


def _owners(jobs: Sequence[Mapping[str, Any]], options: Any) -> dict[Location, Location]:
    """The source of each target. Refuses two that would share one."""
    owners: dict[Location, Location] = {}
    for job in jobs:
        source, target = (Location.parse(job[key], options) for key in ("source", "target"))
        if (first := owners.setdefault(target, source)) != source:
            raise InputError(
                f"{first} and {source} would both be written to {target}. Tell them apart in the "
                "target, as in 'out/{parent}_{name}'."
            )
    return owners


def _is_result(job: Mapping[str, Any], owners: Mapping[Location, Location], options: Any) -> bool:
    source = Location.parse(job["source"], options)
    stem, ending = split_ending(source.name)
    main = source.with_name(re.sub(r"(_derivative|_standard_error)+$", "", stem) + ending)
    return owners.get(main, source) not in (source, main)
