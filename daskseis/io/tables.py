"""Writing tables that are safe to open in a spreadsheet."""

from __future__ import annotations

import json
import os
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskseis.io.outputs import replacing
from daskseis.survey import DIMS


def trace_table(survey: xr.DataArray) -> pd.DataFrame:
    """One row for each trace that is live or has a position, with all of its coordinates."""
    names = [name for name, c in survey.coords.items() if set(c.dims) <= set(DIMS[:2])]
    frame = (
        survey.coords.to_dataset()[names]
        .drop_dims("time", errors="ignore")
        .to_dataframe(DIMS[:2])
        .reset_index()
    )
    frame = frame[frame["live"] | frame["receiver_x"].notna()].reset_index(drop=True)
    files = np.array([os.path.basename(path) for path in json.loads(survey.attrs.get("files", "[]"))], object)
    if "file" in frame and frame["file"].max() < files.size:
        frame["file"] = files[frame["file"].to_numpy()]
    return frame


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write `frame` as UTF-8 CSV, whole or not at all. Its index is written only if it is named.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, and so stays text.
    """
    frame = frame.reset_index() if any(name is not None for name in frame.index.names) else frame.copy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufcmM":
            frame.isetitem(position, frame.iloc[:, position].astype(object).map(_as_text))
    text = frame.rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n")
    # Excel reads UTF-8 as such only after a byte-order mark.
    content = text.encode("ascii" if text.isascii() else "utf-8-sig", errors="backslashreplace")
    with replacing(path, overwrite, len(content)) as partial:
        partial.write_bytes(content)


def _as_text(value: Any) -> Any:
    value = os.fspath(value) if isinstance(value, os.PathLike) else value
    risky = isinstance(value, str) and (
        value.lstrip().startswith(tuple("=+-@")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if risky else value
