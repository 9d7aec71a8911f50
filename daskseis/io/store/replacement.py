"""Removing and replacing Zarr stores so that half of one is never taken for a result."""

from __future__ import annotations

import json
import os
from typing import Any

from daskseis.io.store import layout
from daskseis.io.store.layout import JOB
from daskseis.io.store.locations import Location

METADATA = "zarr.json"
UNFINISHED = {layout.VERSION: layout.FORMAT_VERSION, layout.COMPLETE: False}
"""The root's attributes while a store is being filled or removed."""


def write_group(folder: Location, attributes: dict[str, Any]) -> None:
    """Write the metadata of a Zarr group that has these attributes."""
    folder.mkdir()
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (folder / METADATA).write(json.dumps(metadata, indent=1).encode())


def discard(store: Location) -> None:
    """Remove a store so that half of one is never taken for a result, or for someone else's files."""
    old = store.with_name(f".{store.name}.old")
    if not store.remote:
        old.remove()
        if store.exists():
            os.rename(store, old)
            old.remove()
    elif names := store.stamps():
        write_group(store, UNFINISHED)
        for name in sorted(
            {name.partition("/")[0] for name in names}, key=lambda n: (n == METADATA, n != JOB)
        ):
            (store / name).remove()


def move(store: Location, target: Location) -> None:
    """Put a finished store in the place of another. Object storage cannot rename, so there it is copied."""
    discard(target)
    if not store.remote:
        return os.rename(store, target)
    write_group(target, UNFINISHED)
    store.copy_into(target, [name for name in store.stamps() if name != METADATA])
    store.copy_into(target, [METADATA])
    return discard(store)
