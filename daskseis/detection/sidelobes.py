"""From the peaks of every velocity's map to one target per body.

The scan is taken to hold the responses of compact bodies, and noise whose level varies from place to place.
From the strongest peak down, the power that the targets so far can put at a peak is taken from it and from
the noise read around it. What is left must be significant.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from daskseis.beamforming.acquisition import VELOCITY, AcquisitionGeometry
from daskseis.detection.kernels.peaks import LOW
from daskseis.detection.noise import Noise
from daskseis.detection.scan_peaks import POINT, PULSE, WIDTHS

_SKIRT = 1.5
"""The faces and corners of one body echo separately. Around its brightest point they fade at least as this
power of the distance in beam widths, as the seismic cases in the manual do."""
_CODA = 0.04
"""Multiples and conversions put up to this share of a body's amplitude anywhere: 28 dB down."""
_LONGEST_PULSE = 4
"""Echoes share the source's wavelet, so none lasts this many times as long as the strongest."""
_CLEAR_OF_DIRECT_WAVE = 1.75
"""Beam widths; about a wavelength under a lone shot."""
_LEAST_NOISE = 1 / 3
"""The power that targets can put at a peak is a bound, so it explains at most the rest of the noise there."""
_WINGS = 1.25
"""A slab's image reaches this many of its lengths from its brightest point."""
_SAME_ECHO = 0.8
"""Two peaks that can get this share of each other's amplitude are images of one echo."""


def suppress_sidelobes(
    peaks: pd.DataFrame, acquisition: AcquisitionGeometry, noise: Noise, threshold: float, ground: bool
) -> pd.DataFrame:
    """The significant peaks that stronger ones do not explain. `peaks` is sorted, strongest first.

    ``noise`` is the mean power of the noise at each. Three columns mark those in doubt. ``in_air``: with
    `ground`, peaks above the surface, which come last whatever their power. ``direct``: 2 where a peak
    follows the direct wave, and 1 where it follows one shot's. ``mirror``: the row of a like peak elsewhere
    that the traces cannot tell from this one, or -1.
    """
    points, power, spectral_moments, widths = (
        peaks[names].to_numpy() for names in (POINT, "power", PULSE, WIDTHS)
    )
    in_air = (points[:, 2] < acquisition.ground(points)) & ground
    all_shots, one_shot = (
        np.array(acquisition.from_direct_wave(points, spectral_moments)) < _CLEAR_OF_DIRECT_WAVE
    )
    direct = np.where(all_shots, 2, one_shot)
    compact, order = ~peaks["drawn_out"].to_numpy(bool), np.argsort(in_air, kind="stable")
    least = np.maximum(peaks["level"].to_numpy(), _LEAST_NOISE * peaks["loud"].to_numpy())
    leaked, skirts = np.zeros((2, len(peaks)))
    found: dict[int, tuple[float, ...]] = {}
    while True:
        level = np.maximum(peaks["loud"].to_numpy() - leaked, least)
        left = np.maximum(power - np.maximum(leaked, skirts), 0)
        significance = noise.significance(peaks, left, level)
        if not (waiting := order[(compact & (left > 0) & (significance >= threshold))[order]]).size:
            break
        first = waiting[0]
        share, apart = acquisition.sidelobe_bound(points[first], spectral_moments[first], points)
        # The strongest peak of an echo is the body's, even if its surroundings are too loud for it to count.
        parents = (share >= _SAME_ECHO) | (
            compact & (power * np.maximum(apart, 1) ** (-2 * _SKIRT) > power[first])
        )
        top = min([first, *np.flatnonzero(parents & (in_air == in_air[first]) & (left > 0))])
        is_body, compact[[first, top]] = compact[top], False
        if not is_body:
            continue
        if top != first:
            share, apart = acquisition.sidelobe_bound(points[top], spectral_moments[top], points)
        leaked += power[top] * share**2
        skirt = np.maximum(np.maximum(apart, 1) ** -_SKIRT, _CODA * (direct[top] < 2))
        if slab := peaks["slab"].iloc[top]:  # Its other tip is no further body, and nor are its wings.
            skirt[np.linalg.norm((points - points[top])[:, :3], axis=1) < _WINGS * slab] = 1
        skirts = np.maximum(skirts, power[top] * skirt**2)
        if direct[top] < 2 and not (direct[list(found)] < 2).any():
            compact &= spectral_moments[:, 1] * _LONGEST_PULSE**2 > spectral_moments[top, 1]
        far = np.nansum(((points - points[top])[:, :3] / widths[top]) ** 2, axis=1) > 4
        twins = (
            far
            & (in_air == in_air[top])
            & (share >= _SAME_ECHO)
            & (apart < 1)
            & (power > _SAME_ECHO**2 * power[top])
        )
        twins &= ~(np.abs(points[:, VELOCITY] - points[top, VELOCITY]) > 0)
        found[top] = (
            significance[first],
            level[top] / -np.log1p(-LOW),
            twins.argmax() if twins.any() else -1,
        )
    table = pd.DataFrame.from_dict(found, orient="index", columns=["significance", "noise", "mirror"])
    return peaks.assign(in_air=in_air, direct=direct).join(table, how="inner").sort_index()
