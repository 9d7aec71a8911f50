"""Finding bodies under real-looking ground.

100 seeded scenes (``benchmarks/scenes.py``) go through `find_scatterers` with no option. Eighty lines and ten
areal spreads are built from ray times: point bodies from 12 to 120 times the noise of their beam, under 6 to
25 m of uneven, ringing cover, with hills, velocity gradients, reflectors dipping up to 35 degrees, ground
roll and shear waves, zero- or minimum-phase wavelets, 3 to 20 unequal shots, and dead, noisy and reversed
channels, spikes and DC. Ten lines are elastic, with dense lenses and a shear zone in a heterogeneous host.
Each has 0 to 3 bodies. A body counts as one that can be shown if the same call finds it when given the true
statics and velocity. A target is true if it lies within half a wavelength of a body, and any other is false.
The method was tuned on seeds from 1,000 up, and these are seeds 0 to 99.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

import daskseis as ds
from benchmarks.harness import Row
from benchmarks.scenes import Scene, scene

SEEDS = range(100)
PLACE = ["x", "y", "z", "velocity"]


def matches(targets: pd.DataFrame, truth: Scene) -> list[int | None]:
    """For each body, the row of the strongest target within half a wavelength."""
    places = targets.reindex(columns=PLACE[:3], fill_value=0).to_numpy()
    near = np.linalg.norm(places - truth.bodies[:, np.newaxis, :3], axis=-1) < truth.wavelength / 2
    return [int(row.argmax()) if row.any() else None for row in near]


def outcome(truth: Scene) -> tuple[list[dict], pd.DataFrame]:
    """A record for each body, and the false targets."""
    with warnings.catch_warnings(action="ignore"):
        targets = ds.find_scatterers(truth.survey).targets
        rows, shown = matches(targets, truth), []
        if len(truth.bodies):
            velocity = np.unique(truth.bodies[:, -1].round(-1))
            shown = matches(
                ds.find_scatterers(
                    truth.survey, statics=truth.statics, velocity=velocity, focus=False
                ).targets,
                truth,
            )
    records = []
    for body, row, best in zip(truth.bodies, rows, shown, strict=True):
        record = {"kind": truth.kind, "listed": row is not None, "shown": best is not None}
        for name, value in zip(PLACE, body, strict=True):
            if row is not None and name in targets:
                record[name] = targets.loc[row, name] - value
                record[f"{name}_error"] = targets.loc[row, f"{name}_error"]
        records.append(record | {"true_velocity": body[-1]})
    return records, targets.drop([row for row in rows if row is not None])


def report(outcomes: Iterable[tuple[str, list[dict], pd.DataFrame]]) -> Iterator[Row]:
    kinds, records, false = zip(*outcomes, strict=True)
    bodies = pd.DataFrame([record for each in records for record in each])
    for name, wanted in (
        ("All scenes", set(kinds)),
        ("Lines", {"line"}),
        ("Areal spreads", {"areal"}),
        ("Elastic lines", {"elastic"}),
    ):
        these = bodies[bodies["kind"].isin(wanted)]
        wrong = [len(each) for kind, each in zip(kinds, false, strict=True) if kind in wanted]
        listed, shown = (these["listed"] & these["shown"]).sum(), these["shown"].sum()
        yield Row(
            f"{name}: listed, of the bodies that can be shown",
            f"{listed} of {shown} ({listed / max(shown, 1):.0%}); "
            f"{these['listed'].sum()} of all {len(these)}",
        )
        yield Row(f"{name}: false targets", f"{sum(wrong)} in {len(wrong)} scenes")
    points = bodies[bodies["listed"] & (bodies["kind"] != "elastic")]
    for name in ("x", "z", "velocity"):
        share = (points[name].abs() <= points[f"{name}_error"]).mean()
        unit = "m/s" if name == "velocity" else "m"
        yield Row(
            f"Point bodies within one standard error in {name}",
            f"{share:.0%} (median miss {points[name].abs().median():.2g} {unit})",
        )


def run() -> Iterator[Row]:
    yield from report((truth.kind, *outcome(truth)) for truth in map(scene, SEEDS))
