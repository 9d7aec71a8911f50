"""Finding bodies under real-looking ground.

120 seeded scenes go through `find_scatterers` with no option. All have dead, noisy and reversed channels,
unequal shots, spikes and DC.

- 30 elastic finite-difference lines (``benchmarks/elastic_scenes.py``) have 1 to 12 shots, and 1 to 3 dense
  lenses 50 to 500 m long, in a heterogeneous host with a shear zone, under uneven cover.
- 80 lines and 10 areal spreads are built from ray times (``benchmarks/scenes.py``). They have 3 to 20 shots,
  and 0 to 3 point bodies from 12 to 120 times the noise of their beam, under 6 to 25 m of ringing cover, with
  hills, velocity gradients, dipping reflectors, ground roll, shear waves, and zero- or minimum-phase
  wavelets.

A target is true if it lies within half a wavelength of a body's outline. A second target on one body is a
repeat, and any other is false. Each scene is also made without its bodies. A body's true strength is the beam
of the difference between the two, over that of a unit strength from `inject_scatterers`; both get true
statics, and the filters and gains of the scene without bodies. A body is above the limit if its strength
exceeds that scene's `detection_limit`. The method was developed on seeds from 1,000 up, and these are from
0 up; but these were in view when the statics, the outlines and the blind zones were set.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

import daskseis as ds
from benchmarks import scoring
from benchmarks.elastic_scenes import elastic_scene
from benchmarks.harness import Row
from benchmarks.scenes import Scene, ray_scene
from daskseis.workflows.find.choices import Choices, FindOptions
from daskseis.workflows.find.preparation import Prepared, prepare

KINDS = {"elastic": "Elastic lines", "line": "Ray-time lines", "areal": "Areal spreads"}
_MEASURES = ["x", "z", "velocity", "length", "dip", "strength"]


def scenes() -> Iterator[Scene]:
    for seed in range(30):
        yield elastic_scene(seed, shots=1 + seed % 12)
    for seed in range(100):
        if seed % 10:
            yield ray_scene(seed, areal=seed % 10 == 5)


def true_strength(truth: Scene, body: pd.Series, prepared: Prepared) -> float:
    """Return the strength of the point whose beam is as bright as the body's, with true statics."""
    axes = ["x", "y", "z"] if truth.kind == "areal" else ["x", "z"]
    with warnings.catch_warnings(action="ignore"):
        unit = ds.inject_scatterers(truth.barren, **body[[*axes, "velocity"]], strength=1)
    reach = body["length"] / 2 + truth.wavelength / 2
    grid = {axis: body[axis] + np.arange(-reach, reach, truth.wavelength / 10) for axis in axes}
    powers = []
    for survey in (truth.survey, unit):
        scattered = ds.apply_statics(
            (survey - truth.barren) * prepared.coupling[..., np.newaxis], truth.statics
        )
        cleaned = prepared.cleaning.apply(prepared.corrected, prepared.corrected.copy(data=scattered.values))
        powers.append(float(ds.beam_power(cleaned, velocity=body["velocity"], **grid).max()))
    return float(np.sqrt(powers[0] / powers[1]))


def outcome(truth: Scene) -> tuple[dict, list[dict]]:
    """Return a record for the scene, and one for each of its bodies."""
    found = scoring.find(truth.survey)
    rows, repeats, false = scoring.match(found.targets, truth.bodies, truth.wavelength / 2)
    candidates = scoring.match(found.candidates, truth.bodies, truth.wavelength)[0]
    shared = {"kind": truth.kind, "shots": truth.survey.sizes["shot"], "wavelength": truth.wavelength}
    records = []
    if len(truth.bodies):
        limit = scoring.find(truth.barren).detection_limit
        prepared = prepare(truth.barren, FindOptions(), Choices())
    for (_, body), row, candidate in zip(truth.bodies.iterrows(), rows, candidates, strict=True):
        record = shared | dict(body) | {"listed": row is not None, "candidate": candidate is not None}
        record["strength"] = true_strength(truth, body, prepared)
        record["limit"] = float(limit.sel(dict(body[list(limit.dims)]), method="nearest"))
        if row is not None:
            target = found.targets.iloc[row]
            record |= {f"found_{name}": target[name] for name in _MEASURES}
            record |= dict(target.filter(like="_error"))
        records.append(record)
    highest = np.max(scoring.find(truth.barren, threshold=0).targets["significance"].to_numpy(), initial=0)
    return shared | {"repeats": repeats, "false": false, "highest": highest}, records


def share(flags: pd.Series) -> str:
    return f"{flags.sum()} of {len(flags)}" + (f" ({flags.mean():.0%})" if len(flags) else "")


def _finds(name: str, runs: pd.DataFrame, bodies: pd.DataFrame) -> Row:
    above = bodies["strength"] > bodies["limit"]
    return Row(
        f"{name}: bodies listed",
        f"{share(bodies['listed'])}; of those above the limit, {share(bodies['listed'][above])}; "
        f"{runs['false'].sum()} false and {runs['repeats'].sum()} repeated in {len(runs)} scenes",
    )


def report(outcomes: Iterable[tuple[dict, list[dict]]]) -> Iterator[Row]:
    scene_records, body_records = zip(*outcomes, strict=True)
    runs = pd.DataFrame(scene_records)
    bodies = pd.DataFrame([record for records in body_records for record in records])
    yield _finds("All scenes", runs, bodies)
    for kind, name in KINDS.items():
        yield _finds(name, runs[runs["kind"] == kind], bodies[bodies["kind"] == kind])
    for fewest, most in ((1, 2), (3, 5), (6, 12)):
        wanted = f"kind == 'elastic' and {fewest} <= shots <= {most}"
        yield _finds(f"Elastic lines of {fewest} to {most} shots", runs.query(wanted), bodies.query(wanted))
    yield Row("Unlisted bodies that are candidates", share(bodies["candidate"][~bodies["listed"]]))
    for level in (0, 1, 2, 3):
        yield Row(
            f"Scenes without their bodies, with a target of significance over {level}",
            f"{share(runs['highest'] > level)}; by its definition, {100 * -np.expm1(-(10.0**-level)):.2g}%",
        )

    listed = bodies[bodies["listed"]]
    points, lenses = listed[listed["kind"] != "elastic"], listed[listed["kind"] == "elastic"]
    for name, unit in (("x", "m"), ("z", "m"), ("velocity", "m/s")):
        miss = (points[f"found_{name}"] - points[name]).abs()
        within = [(miss <= count * points[f"{name}_error"]).mean() for count in (1, 3)]
        yield Row(
            f"Point bodies within one and three standard errors in {name}",
            f"{within[0]:.0%} and {within[1]:.0%} (median miss {miss.median():.2g} {unit})",
        )
    long = lenses[lenses["length"] > 1.5 * lenses["wavelength"]]
    ratio = long["found_length"] / long["length"]
    yield Row("Listed lenses over 1.5 wavelengths long: length within 30%", share(ratio.between(0.7, 1.3)))
    yield Row("The same: dip within 10 degrees", share((long["found_dip"] - long["dip"]).abs() <= 10))
    ratio = listed["found_strength"] / listed["strength"]
    yield Row("Listed bodies: strength within a factor of 1.5", share(ratio.between(1 / 1.5, 1.5)))


def run() -> Iterator[Row]:
    yield from report(map(outcome, scenes()))
