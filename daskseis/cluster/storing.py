"""`store`."""

from __future__ import annotations

import os
from typing import Any

import xarray as xr

from daskseis import arguments, io
from daskseis.cluster import formats, growing
from daskseis.cluster.outputs import Output


def store(
    result: xr.DataArray | xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: bool = True,
    grow: bool = False,
) -> Any:
    """Compute a lazy result into `path` block by block, so that a job that is stopped can be resumed.

    It computes on the current ``distributed.Client``, or else on this machine's threads. The survey and the
    result may both be larger than memory. Called again with the same result, it computes only what is
    missing. Other parameters, changed inputs and a second writer are refused, and `daskseis.load` refuses a
    store that is unfinished.

    Parameters
    ----------
    path
        Ends in ``.zarr``, ``.nc`` or ``.sgy``, on a file system that the workers share. A Zarr store may be
        a URL, such as ``s3://bucket/scan.zarr``.
    overwrite
        Replace another result of daskseis. A finished one stays whole until the new one is.
    progress
        Show progress on standard error.
    grow
        For a result of `beam_power` or `best_velocity`: keep its sums too. Given the same sweep with more
        shots or velocities later, it then computes only what is new.

    Returns
    -------
    DataArray or Dataset
        The result, read lazily from `path`; from SEG-Y, as a survey.

    Examples
    --------
    >>> import tempfile, xarray as xr, daskseis as ds
    >>> lazy = xr.DataArray([1.0, 2.0, 3.0], dims="x").chunk(1) ** 2
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     ds.cluster.store(lazy, f"{folder}/squares.zarr", progress=False).values
    array([1., 4., 9.])
    """
    with Output(path, overwrite, progress=progress) as output:
        if not arguments.flag("grow", grow):
            output.write(result)
        elif grown := growing.plan(output, result):
            output.write(*grown)
    return io.open_survey([str(output.path)]) if formats.of(output.path) == "segy" else io.load(output.path)
