"""The names of a job's outputs, and the rule that none may touch an input or another."""

import itertools
import re
from collections.abc import Iterable, Mapping
from urllib.parse import quote

from sandwich_dask.errors import InputError
from sandwich_dask.storage.location import Location

_EXTENSION = re.compile(r"(?<=.)(\.ome|\.zarr(?=\.zip))*\.[A-Za-z]\w*(\.gz)?$", re.IGNORECASE)


def with_suffix(location: Location, suffix: str) -> Location:
    """``out.nii.gz`` becomes ``out_suffix.nii.gz``."""
    if not suffix:
        return location
    stem, ending = split_ending(location.name)
    return location.with_name(f"{stem}_{quote(suffix, safe=' ')}{ending}")


def split_ending(name: str) -> tuple[str, str]:
    """``out.nii.gz`` is ``out`` and ``.nii.gz``."""
    extension = _EXTENSION.search(name)
    cut = extension.start() if extension else len(name)
    return name[:cut], name[cut:]


def require_apart(inputs: Mapping[str, Location], outputs: Mapping[str, Location]) -> None:
    """Refuse an output that cannot be written, or that overlaps. The keys name them in errors."""
    for role, output in outputs.items():
        if output.is_web:
            raise InputError(
                f"The {role} {output} is on a web server, which can only be read. "
                "Give a path, or an s3://, gs:// or az:// URL."
            )
        if not output.name:
            raise InputError(f"The {role} {output} has no name of its own. Add one to the path.")
    pairs = itertools.chain(
        itertools.product(outputs.items(), inputs.items()),
        itertools.combinations(outputs.items(), 2),
    )
    for (role, output), (other_role, other) in pairs:
        inside, around = other.contains(output), output.contains(other)
        if inside or around:
            relation = "is" if inside and around else "lies inside" if inside else "contains"
            raise InputError(
                f"The {role} {output} {relation} the {other_role} {other}. "
                f"Choose another path for the {role}."
            )


def require_unlinked(role: str, links: Iterable[str], outputs: Mapping[str, Location]) -> None:
    """Refuse an output that holds a file which the input ``role`` reaches by a symbolic link."""
    places = {name: out.resolved().local for name, out in outputs.items() if out.local}
    for link, (name, place) in itertools.product(links, places.items()):
        if f"{link}/".startswith(f"{place}/"):
            raise InputError(
                f"The {name} {outputs[name]} holds {link}, which the {role} links to. "
                f"Choose another path for the {name}."
            )
