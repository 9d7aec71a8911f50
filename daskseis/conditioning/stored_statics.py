"""Statics that were measured earlier: checked against the survey on the map, and applied."""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis import arguments
from daskseis.conditioning.statics import shift
from daskseis.conditioning.traces import per_trace
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.labels import has_step, step
from daskseis.survey import DIMS, RECEIVER, SOURCE, drop_added_dims, standard


@step
def apply_statics(survey: xr.DataArray, statics: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """Shift the traces by measured statics, and move the stations to the datum that those lead to.

    Traces are matched by shot and receiver number. Statics whose shots or receivers stood elsewhere on the
    map are refused. The shift is added to the ``static`` coordinate, as in `elevation_statics`.

    Parameters
    ----------
    statics
        From `refraction_statics` or `residual_statics`, or what ``daskseis stack`` writes: ``static`` (shot,
        receiver) in seconds. With an attribute ``datum``, an elevation in metres, the result has its sources
        and receivers there, so that depths are measured from the right level.

    Examples
    --------
    >>> import xarray as xr
    >>> import daskseis as ds
    >>> survey = ds.from_arrays([[0, 0, 1, 0]], dt=0.002, source_x=0, receiver_x=50, receiver_z=-108)
    >>> statics = xr.Dataset({"static": (("shot", "receiver"), [[-0.004]])}, attrs={"datum": 100})
    >>> moved = ds.apply_statics(survey, statics)
    >>> moved.values.ravel(), moved.receiver_z.item()
    (array([1., 0., 0., 0.], dtype=float32), -100.0)
    """
    original, survey = survey, standard(survey)
    if isinstance(statics, xr.DataArray) and "time" not in statics.dims:
        statics = statics.to_dataset(name="static")
    if not isinstance(statics, xr.Dataset) or "static" not in statics.data_vars:
        raise DaskseisError(
            "statics must hold the variable 'static' (shot, receiver), as the results of refraction_statics "
            "and residual_statics do."
        )
    if (units := statics["static"].attrs.get("units", "s")) != "s":
        raise DaskseisError(f"statics must be in seconds, not {units!r}.")
    _require_same_stations(survey, statics)
    seconds = per_trace(survey, "statics", statics["static"].compute())
    total = seconds + survey.coords.variables.get("static", 0)
    result = shift(survey, xr.DataArray(seconds)).assign_coords(
        static=(DIMS[:2], total.values, {"long_name": "static shift", "units": "s"})
    )
    if (datum := datum_of(statics)) is not None:
        heights = {name: survey[name].variable for name in (SOURCE[2], RECEIVER[2])}
        _require_first_datum(survey, statics, datum)
        result = result.assign_coords({name: xr.full_like(z, -datum) for name, z in heights.items()})
        result.attrs["datum"] = datum
    return drop_added_dims(result, original)


def datum_of(statics: xr.Dataset) -> float | None:
    """The elevation that `statics` move the stations to; None if they leave them where they are."""
    datum = statics.attrs.get("datum", statics["static"].attrs.get("datum"))
    return None if datum is None else arguments.number("the datum of the statics", datum)


def _require_first_datum(survey: xr.DataArray, statics: xr.Dataset, datum: float) -> None:
    """Refuse records that say that they were moved, or that lie on the datum though the shots did not."""
    heights = [survey[name].values[survey[name].notnull().values] for name in (SOURCE[2], RECEIVER[2])]
    said = "datum" in survey.attrs or has_step(survey, "elevation_statics")
    recorded = blocks.in_memory(statics[SOURCE[2]]) if SOURCE[2] in statics.variables else np.array(-datum)
    if said or (all(np.allclose(z, -datum) for z in heights) and not np.allclose(recorded, -datum)):
        raise DaskseisError(
            f"the records are already on a datum at {0 - survey['source_z'].values[0]:g} m, and these "
            "statics would take the hills out a second time. Apply them to the records as they were made."
        )


def _require_same_stations(survey: xr.DataArray, statics: xr.Dataset) -> None:
    """Refuse statics whose stations are further from the survey's than half a receiver interval."""
    steps = np.hypot(*(np.diff(survey[name].values, axis=1) for name in RECEIVER[:2]))
    if not (steps > 0).any():
        return
    tolerance = np.median(steps[steps > 0]) / 2
    live = survey["live"].values
    for end, names in (("source", SOURCE[:2]), ("receiver", RECEIVER[:2])):
        if not all(name in statics.variables for name in names):
            continue
        here = np.stack([per_trace(survey, n, survey[n], finite=False).values[live] for n in names], axis=1)
        if set(statics[names[0]].dims) <= set(DIMS[:2]):
            there = [per_trace(survey, "statics", statics[n].compute(), finite=False).values for n in names]
            apart = np.hypot(*(here - np.stack(there, axis=-1)[live]).T)
        else:
            from scipy.spatial import KDTree

            # Channels that were dead when the statics were measured have no station among them.
            stations = np.stack([blocks.in_memory(statics[name]) for name in names], axis=1)
            known = np.isfinite(here).all(axis=1)
            apart = np.median(KDTree(stations).query(here[known])[0], keepdims=True)
        if (apart > tolerance).any():
            raise DaskseisError(
                f"the statics were measured with {end}s up to {np.nanmax(apart):.6g} m from this survey's, "
                "so they belong to another line or another geometry. Measure them on these records."
            )
