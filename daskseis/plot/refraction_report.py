"""The pictures of ``daskseis refraction``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.backends.backend_pdf import PdfPages

from daskseis.io.outputs import replacing
from daskseis.plot import canvas, first_arrivals, refraction

_ROWS, _COLUMNS = 3, 2


def every_shot(survey: xr.DataArray, breaks: xr.Dataset, path: Path) -> None:
    """A PDF of a standard survey's shots with their picks, six to a page."""
    shots = np.flatnonzero(survey["live"].values.any(axis=1))
    with replacing(path, overwrite=True) as partial, PdfPages(partial) as pages:
        for start in range(0, shots.size, _ROWS * _COLUMNS):
            own = shots[start : start + _ROWS * _COLUMNS]
            records = survey[own].compute()
            figure, axes = plt.subplots(_ROWS, _COLUMNS, figsize=(13, 13))
            figure.subplots_adjust(0.06, 0.05, 0.98, 0.96, 0.15, 0.27)
            for k, ax in enumerate(axes.flat):
                if k < own.size:
                    refraction.picks(records[[k]], breaks.isel(shot=own[[k]]), ax=ax)
                else:
                    ax.remove()
            pages.savefig(figure)
            plt.close(figure)


def summary(
    survey: xr.DataArray | None,
    breaks: xr.Dataset,
    section: xr.Dataset | None,
    statics: xr.Dataset | None,
    model: xr.Dataset | None,
    path: Path,
) -> None:
    """One record, all travel-time curves, the layers beside the tomography, and the statics."""
    parts = {"record": survey, "curves": breaks, "section": section, "model": model, "statics": statics}
    names = [name for name, part in parts.items() if part is not None]
    rows = [(names[k : k + 2] * 2)[:2] for k in range(0, len(names), 2)]
    heights = [4 if row[0] in ("record", "curves") else 3 for row in rows]
    mosaic: Any = rows
    figure, axes = plt.subplot_mosaic(
        mosaic, figsize=(13, sum(heights)), height_ratios=heights, layout="constrained"
    )
    refraction.first_breaks(breaks, ax=axes["curves"])
    if survey is not None:
        counts = breaks["picked"].count("receiver").values + survey["live"].values.any(axis=1)
        refraction.picks(survey[[counts.argmax()]], breaks.isel(shot=[counts.argmax()]), ax=axes["record"])
    if section is not None:
        refraction.refractor_section(section, ax=axes["section"]).set_title("layers")
    if model is not None:
        first_arrivals.tomogram(model, axes["model"]).set_title("tomography")
    if statics is not None:
        refraction.refraction_statics(statics, ax=axes["statics"])
    canvas.save(figure, path)
