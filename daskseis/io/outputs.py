"""Writing an output so that a failure leaves whatever was there before."""

from __future__ import annotations

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import dask
import dask.system
import dask.threaded
from dask.utils import format_bytes

from daskseis.errors import DaskseisError

_STORE_MARKS = ("zarr.json", ".zgroup", ".zarray")


def check_output(path: str | os.PathLike[str], overwrite: bool, size: int = 0) -> Path:
    """The absolute `path`, if `size` bytes may and can be written there."""
    if "://" in os.fspath(path):
        raise DaskseisError(f"{path}: only Zarr stores can be written to a URL. Give a local path.")
    target = Path(path).expanduser().resolve()
    if target.exists() and not overwrite:
        raise DaskseisError(
            f"{path} exists. Pass overwrite=True (or --overwrite) to replace it, or choose another name."
        )
    if target.is_dir() and any(target.iterdir()) and not any((target / m).exists() for m in _STORE_MARKS):
        raise DaskseisError(
            f"{path} is a folder that is not a Zarr store, so it is kept. Choose another name."
        )
    if target.exists() and not (target.is_dir() or target.is_file()):
        raise DaskseisError(f"{path} is not an ordinary file. Choose another name.")
    folder = next(parent for parent in target.parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise DaskseisError(f"{path} cannot be written: {folder} is not a writable folder. Choose another.")
    if size > (free := shutil.disk_usage(folder).free):
        raise DaskseisError(
            f"{path} would take {format_bytes(size)}, but its disk has {format_bytes(free)} free. "
            "Make room, write elsewhere, or select less."
        )
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], overwrite: bool = False, size: int = 0) -> Iterator[Path]:
    """Give a temporary name to write a file or folder to, which becomes `path` if all goes well."""
    target = check_output(path, overwrite, size)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield partial
        check_output(path, overwrite)
        if target.is_dir() or (target.exists() and partial.is_dir()):
            old = target.rename(partial.with_suffix(".old"))
            try:
                partial.rename(target)
            except BaseException:
                old.rename(target)
                raise
            _remove(old)
        else:
            partial.replace(target)
    finally:
        _remove(partial)


def finish(writes: Any) -> None:
    """Compute lazy `writes`. If one fails, those under way end first, so none outlives the clearing up."""
    if dask.base.get_scheduler(collections=[writes]) is not dask.threaded.get:
        dask.compute(writes)
        return
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or dask.system.CPU_COUNT) as pool:
        dask.compute(writes, pool=pool)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with contextlib.suppress(OSError):
            path.unlink()
