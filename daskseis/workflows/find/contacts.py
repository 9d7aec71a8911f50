"""Focusing a body that lies beside a contact in the bedrock.

A sweep at one velocity fits only some of such a body's traces, and so splits and shifts its image. The traces
are therefore summed again around it, with traveltimes through the blocks.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from daskseis.beamforming.acquisition import VELOCITY
from daskseis.workflows.find.body import Body
from daskseis.workflows.find.near_surface import NearSurface
from daskseis.workflows.find.traces import TraceGeometry, read_along

_CELLS_PER_WAVELENGTH, _SAMPLES_PER_PERIOD, _VELOCITY_STEP = 6, 16, 0.015
_AROUND_BLOCK = (0.95, 1.1)
"""The velocities that are tried, as shares of the block's own. The sweep's choice is tried as well."""
_MOST_TRACES = 8000


def refocused(
    records: xr.DataArray, traces: TraceGeometry, ground: NearSurface, body: Body, point: np.ndarray
) -> np.ndarray:
    """Return x, y, z and velocity of a body that the sweep images at `point`. This reads the records."""
    speeds = _velocities(ground, body, point)
    places = _places(traces, body, point, speeds)
    rows = traces.seeing(point, _MOST_TRACES)
    ends = traces.ends(rows)
    paths = np.array([ground.times(np.r_[place, 1], ends) for place in places])

    # Each trace is read once, finely enough to be looked up at the nearest sample.
    step = body.wavelength / body.point[VELOCITY] / _SAMPLES_PER_PERIOD
    first = paths.min(axis=0) / speeds[-1]
    count = int((paths.max(axis=0) / speeds[0] - first).max(initial=0) / step) + 2
    (windows,) = read_along(records, [(traces.index[rows], first + step * np.arange(count)[:, np.newaxis])])
    amplitude = np.empty((speeds.size, len(places)))
    for number, speed in enumerate(speeds):
        samples = np.rint((paths / speed - first) / step).astype(int)
        amplitude[number] = np.abs(np.take_along_axis(windows, samples, axis=0).sum(axis=1))

    best, peak = np.unravel_index(amplitude.argmax(), amplitude.shape)
    near = np.linalg.norm(places - places[peak], axis=1) < body.wavelength / 2
    weights = near * np.maximum(amplitude[best] - amplitude.max() / 2, np.finfo(float).tiny)
    centre = np.average(places, axis=0, weights=weights)
    if body.is_resolved:
        centre += body.point[:3] - body.outline.peak
    return np.r_[centre, speeds[best]]


def _velocities(ground: NearSurface, body: Body, point: np.ndarray) -> np.ndarray:
    """Return the velocities to try for the body's own block; only the sweep's, if that was given."""
    if body.velocity.spread == 0:
        return point[VELOCITY:]
    assert ground.blocks is not None
    ends = [*np.divide(_AROUND_BLOCK, ground.blocks.mean_slowness(point[0], point[0])), point[VELOCITY]]
    return np.exp(np.arange(np.log(min(ends)), np.log(max(ends)) + _VELOCITY_STEP, _VELOCITY_STEP))


def _places(traces: TraceGeometry, body: Body, point: np.ndarray, speeds: np.ndarray) -> np.ndarray:
    """Return the (n, 3) cells around where the body would lie at each of these velocities."""
    surface = traces.ground(point[np.newaxis])[0]
    depths = surface + (point[2] - surface) * speeds / point[VELOCITY]
    reach, step = body.wavelength + body.blur, body.wavelength / _CELLS_PER_WAVELENGTH
    x = np.arange(point[0] - reach, point[0] + reach, step)
    z = np.arange(depths.min() - reach, depths.max() + reach, step)
    return np.stack(np.meshgrid(x, point[1], z), axis=-1).reshape(-1, 3)
