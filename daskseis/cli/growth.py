"""What a command adds to a sweep that grows: one frame and grid for all runs, and its targets' history."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskseis import geometry, lines
from daskseis.cli.inputs import SurveyFiles
from daskseis.cli.jobs import Job
from daskseis.cluster import growing
from daskseis.cluster.progress import look
from daskseis.graphs import metadata
from daskseis.io.store import save_load
from daskseis.io.store.checkpoint import Checkpoint
from daskseis.io.store.locations import Location

_ANYWHERE, _SHOWN = 1e9, 8
# These options place stations, which are compared shot by shot; or only say how a result is labelled.
_NOT_SETTINGS = ("geometry", "columns", "crs", "off")


class Growth:
    """The growing store of a job. `options` are those that bear on its sums."""

    def __init__(self, job: Job, options: dict[str, Any]) -> None:
        self.job = job
        given = {
            name: value for name, value in options.items() if value is not None and name not in _NOT_SETTINGS
        }
        self.settings = " ".join(
            f"--{name.replace('_', '-')} {_typed(given[name])}" for name in sorted(given)
        )
        self._reads = [Location.of(value) for value in given.values() if isinstance(value, Path)]

    @property
    def _earlier(self) -> dict[str, Any]:
        """The growth so far, unless --overwrite is about to replace it."""
        record = self.job.growth
        return record if not self.job.overwrite or record.get("settings") == self.settings else {}

    @property
    def axes(self) -> dict[str, Any]:
        """The grid of the first run. One that is chosen anew would move as shots are added."""
        grid = self._earlier.get("grid", {})
        return {axis: np.array(grid[axis]) for axis in "xyz" if axis in grid}

    def in_frame(self, survey: xr.DataArray) -> xr.DataArray:
        """The survey, with x measured along the line of the first run, however far its stations now reach."""
        line = self._earlier.get("line")
        if line is None:
            wide: dict[str, Any] = {"span": (-_ANYWHERE, _ANYWHERE), "width": _ANYWHERE}
            line = dataclasses.replace(geometry.fit_line(survey), **wide).to_text()
        self._line = line
        return survey.assign_attrs({lines.LINE: line})

    def begun(self, files: SurveyFiles) -> list[SurveyFiles]:
        """The files of a run that was stopped, if more have come since: its work is finished first."""
        checkpoint, record = Checkpoint.of(self.job.output.path), self._earlier
        if checkpoint.complete or self.job.dry_run or not record.get("files"):
            return []
        now = metadata.inputs(files.open())
        same = all(now.get(path) == record["inputs"][path] for path in record["files"])
        return (
            [SurveyFiles(tuple(record["files"]), files.options)]
            if same and len(now) > len(record["files"])
            else []
        )

    def write(self, survey: xr.DataArray, result: Any, strict: bool) -> Any:
        """Bring the store up to `result`, and return it read back."""
        reads = {str(path): save_load.summary(save_load.contents(path)) for path in self._reads}
        if (plan := growing.plan(self.job.output, result, self.settings, reads, strict)) is None:
            self.job.output.display.say(f"{self.job.out} has all these shots and velocities already.")
            return self.job.write(None)
        grown, kept, record = plan
        return self.job.write(
            grown, kept, record | {"line": self._line, "files": list(metadata.inputs(survey))}
        )

    def found(self, targets: pd.DataFrame, threshold: float) -> None:
        """Add the targets of the store as it now is to their history, and show both."""
        output, record = self.job.output, self.job.growth
        columns = [name for name in (*"xyz", "velocity", "significance") if name in targets]
        rows = targets[columns].astype(float).replace(np.inf, np.finfo(np.float32).max).dropna(axis=1)
        step = {"shots": len(record["shots"]), "targets": rows.head(4 * _SHOWN).to_dict("records")}
        steps = [*(each for each in record["steps"] if each["shots"] < step["shots"]), step]
        Checkpoint(output.path).note(growth=record | {"steps": steps})
        now, preview = look(output.path)
        cells = {axis: abs(np.diff(values[:2]).sum()) for axis, values in self.axes.items()}
        output.display.growth = {
            "targets": rows.head(_SHOWN).to_dict("records"),
            "map": preview and preview.for_page(),
            "growth": {
                "shots": step["shots"],
                "threshold": threshold,
                "tracks": tracks(targets.head(_SHOWN), steps, cells),
            },
        }
        output.display.post(now, None)


def tracks(
    targets: pd.DataFrame, steps: list[dict[str, Any]], cells: dict[str, float]
) -> list[list[list[float]]]:
    """For each target, pairs of a number of shots and its significance then.

    A target is followed back from step to step, to the nearest one within its width or two cells.
    """
    found = []
    for target in targets.to_dict("records"):
        reach = {axis: np.fmax(target.get(f"width_{axis}", 0), 2 * cell) or 1 for axis, cell in cells.items()}
        place, track = target, []
        for step in reversed(steps):
            gaps = [
                max(abs(each[axis] - place[axis]) / reach[axis] for axis in reach) for each in step["targets"]
            ]
            if min(gaps, default=np.inf) <= 1:
                place = step["targets"][int(np.argmin(gaps))]
                track.append([step["shots"], place["significance"]])
        found.append(track[::-1])
    return found


def _typed(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_typed, value))
    return str(Location.of(value) if isinstance(value, Path) else value)
