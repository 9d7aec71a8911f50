"""Whether a peak is a bright spot on a reflector, judged on traces that did not make the peak."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from daskseis.finding.traces import Traces

_TURNS = np.radians(np.arange(-9, 10, 1.5))
"""Tried around the peak's brightest dip."""
_SPEEDS = (0.94, 1, 1.06)
"""A reflector seldom peaks at its own velocity."""
_REACH = 6
"""Wavelengths to each side, over which a reflector is taken to be a plane."""
_CHANCE = 12
"""Of all the planes tried, noise seldom gives one this many times its mean power."""
_GOES_ON = 1 / 4
"""A reflector keeps at least this share of the amplitude that it has at the peak."""


def rest_without_reflector(
    traces: Traces, point: np.ndarray, period: float, power: float, others: Sequence[np.ndarray] = ()
) -> float | None:
    """If a reflector runs through the point, what it leaves of the beam's `power` there.

    Outside the Fresnel zone, the curves of a point and of a plane through it part. So only a reflector gives
    those traces something to sum along the plane's. What is left is the larger of two: the beam without the
    traces that meet the reflector here, and the beam less a generous measure of what the reflector gives it.
    The echoes of the `others`, which are points too, do not count as a reflector's: they may lie in a row.
    """
    times, bisectors = traces.times(point), traces.bisectors(point)
    echo = traces.at(times)
    normal = _brightest(echo, bisectors)
    sideways = np.linalg.svd(normal[np.newaxis])[2][1:]
    lying = np.ptp(bisectors @ sideways.T, axis=0)
    order = np.argsort(-lying)
    turns = [_TURNS, _TURNS[::2] if lying.min() > lying.max() / 4 else [0]]
    taken = np.reshape([traces.times(other) for other in others], (-1, times.size))
    best, fresnel, beyond = 0.0, np.zeros(times.size, bool), 0.0
    for turn in itertools.product(*turns):
        plane = normal + np.array(turn) @ sideways[order]
        excess, distance = _against_plane(traces, point[:3], plane / np.linalg.norm(plane))
        lag = excess / point[3]
        inside = np.abs(lag) < period / 2
        outside = ~inside & (distance < _REACH * point[3] * period)
        outside &= (np.abs(taken - times - lag) > period).all(axis=0)
        for factor in _SPEEDS if inside.any() and outside.any() else ():
            # At another velocity, the plane keeps the mean time of the traces that meet it here.
            moveout = traces.distance**2 / (2 * point[3] ** 2 * times) * (factor**-2 - 1)
            values = traces.at(times + lag + moveout - moveout[inside].mean())[outside]
            contrast = abs(values.sum()) ** 2 / (np.sum(np.abs(values) ** 2) or 1)
            if contrast > best:
                best, fresnel, beyond = contrast, inside, abs(values.mean())
    if best < _CHANCE or beyond < _GOES_ON * abs(echo[fresnel].mean()):
        return None
    rest = echo[~fresnel]
    without = abs(rest.sum() * traces.scale) ** 2 / (max(rest.size, 1) * echo.size)
    return max(without, max(np.sqrt(power) - 3 / 2 * beyond * traces.scale * fresnel.mean(), 0) ** 2)


def _brightest(echo: np.ndarray, bisectors: np.ndarray) -> np.ndarray:
    """The direction around which the traces add up best."""
    trials = bisectors[:: len(bisectors) // 200 + 1]
    near = np.exp((trials @ bisectors.T - 1) / _TURNS[-1] ** 2)
    return trials[(np.abs(near @ echo) ** 2 / np.sum(near**2, axis=1)).argmax()]


def _against_plane(traces: Traces, place: np.ndarray, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How much longer each path is by a plane through `place` than by that point, and how far off it
    bounces."""
    down, up = place - traces.sources, place - traces.receivers
    heights = np.array([down @ normal, up @ normal])
    path = up - down + 2 * heights[0, :, np.newaxis] * normal
    bounce = (
        -up
        + path
        * (heights[1] / np.where((heights > 0).all(axis=0), heights.sum(axis=0), np.nan))[:, np.newaxis]
    )
    lengths = np.linalg.norm([path, down, up], axis=-1)
    return lengths[0] - lengths[1] - lengths[2], np.nan_to_num(np.linalg.norm(bounce, axis=1), nan=np.inf)
