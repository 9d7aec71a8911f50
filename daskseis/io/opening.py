"""Opening field files as a survey."""

from __future__ import annotations

import glob
import os
from typing import Any

import numpy as np
import segyio
import xarray as xr

from daskseis.labels import step
from daskseis.survey import assemble


@step
def open_survey(paths: Any, *, geometry: Any = None, chunks: Any = None) -> xr.DataArray:
    """Open SEG-Y shot records with equal trace counts."""
    names = [paths] if isinstance(paths, str | os.PathLike) else paths
    parts = []
    for name in (found for pattern in names for found in sorted(glob.glob(str(pattern))) or [str(pattern)]):
        with segyio.open(name, ignore_geometry=True) as file:
            h = {b: file.attributes(b)[:] for b in (9, 41, 45, 49, 69, 71, 73, 77, 81, 85)}
            data, time = file.trace.raw[:].astype(np.float32), file.samples / 1000
        shots = np.unique(h[9])
        h = {b: v.reshape(len(shots), -1).astype(float) for b, v in h.items()}
        zs, xs = (np.where(h[b] < 0, 1 / np.maximum(-h[b], 1), np.maximum(h[b], 1)) for b in (69, 71))
        parts.append(
            assemble(
                data.reshape(len(shots), -1, len(time)),
                time=time,
                shot=shots,
                source_x=(h[73] * xs)[:, 0],
                source_y=(h[77] * xs)[:, 0],
                source_z=((h[49] - h[45]) * zs)[:, 0],
                receiver_x=h[81] * xs,
                receiver_y=h[85] * xs,
                receiver_z=-h[41] * zs,
            )
        )
    survey = parts[0] if len(parts) == 1 else xr.concat(parts, "shot")
    survey = survey.copy(data=survey.variable.chunk(chunks or {"shot": 16}).data)
    return survey
