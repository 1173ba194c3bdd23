"""A base for stores that must see every read and write."""

from typing import Any

from zarr.abc.store import Store
from zarr.storage import WrapperStore


class Intercepting(WrapperStore[Store]):
    """Zarr's own wrapper hands its faster paths straight to the inner store, past an override."""

    @property
    def _supports_sync_io(self) -> bool:
        return False

    def get_ranges(self, *arguments: Any, **options: Any) -> Any:
        # Only the releases of Zarr that call this have it. The plain one goes through ``get``.
        return getattr(Store, "get_ranges")(self, *arguments, **options)  # noqa: B009
