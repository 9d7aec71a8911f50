"""Arrivals that no single trace shows, found in straight beams. Times are in samples."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import signal, special

from daskseis.refraction.kernels.moveout_lines import slant_sums
from daskseis.refraction.picking.gathers import SILENCE, Gather
from daskseis.refraction.picking.tracking import CYCLE
from daskseis.refraction.picking.windows import first_period

DETECTED = 6
"""A beam this many standard deviations high is an arrival: noise reaches about 5 in a search of this size."""
FEWEST = 3
"""The least number of traces that give a velocity, an intercept and some check on them."""
# Beams are searched for this many periods after the shot. The work grows with the square.
_LONGEST = 64
# Samples are clipped at this many deviations, so that a burst on a few traces cannot pass for a beam.
_LOUDEST = 3.5
# A faint arrival displaces picks only if it is this many times as fast as they are.
_FASTER = 3 / 2


@dataclass(frozen=True)
class Beam:
    """A straight arrival's rough times, the period of its band, and its height in deviations of noise."""

    time: np.ndarray
    period: float
    height: float


def faint_lead(
    gather: Gather, side: np.ndarray, known: np.ndarray, period: float
) -> tuple[np.ndarray, float]:
    """Times of what beams show ahead of the `known` onsets or in place of NaN ones, and the arrival's period.

    The times are NaN on the other traces.
    """
    lead, followed = (
        np.full(len(gather), np.nan),
        np.isfinite(known).sum() >= max(2 * FEWEST, len(gather) / 4),
    )
    for rows in (np.flatnonzero(side == each) for each in (-1, 1)):
        if rows.size < FEWEST or not np.ptp(gather.distance[rows]):
            continue
        part, time, cycle = gather[rows], known[rows], period
        for _ in range(3):
            seen = np.isfinite(time)
            # An arrival is no later than those further out, nor than the mean slowness of the last one.
            limit = np.full(rows.size, np.inf)
            if seen.sum() >= FEWEST:
                last = np.flatnonzero(seen)[-FEWEST:]
                beyond = np.median(time[last] / part.distance[last]) * part.distance + 2 * cycle
                limit = np.interp(part.distance, part.distance[seen], time[seen] - 3 * cycle / 5)
                limit = np.where(part.distance > part.distance[last[-1]], beyond, limit)
            steps = [max(round(period / CYCLE), 1)] if followed else None
            beam = strongest_line(part, limit, steps=steps)
            if beam is None or beam.height < DETECTED or not _from_the_shot(beam, part, time):
                break
            ahead = ~(beam.time > time - beam.period / 4) & (beam.time < limit + beam.period)
            ahead &= part.zero + beam.time + beam.period < part.samples.shape[1]
            if not ahead.any():
                break
            time, cycle = np.where(ahead, beam.time, time), beam.period
            lead[rows[ahead]] = beam.time[ahead]
            if not followed and ahead.mean() > 1 / 2:
                period = first_period(part[ahead], beam.time[ahead], beam.period, stacked=True)
    return lead, period


def _from_the_shot(beam: Beam, gather: Gather, known: np.ndarray) -> bool:
    """Whether a faint arrival can have come from the shot, and is not traffic.

    Arrivals are clearest on the nearest traces, where only a much faster wave can lead a known one unseen.
    """
    seen = np.flatnonzero(np.isfinite(known))
    if seen.size < FEWEST:
        return True
    lead = known[seen] - beam.time[seen]
    # It carries the known arrival on, or outruns it. What keeps step ahead of it is a side lobe.
    ahead = seen[lead > beam.period / 2]
    if lead[-FEWEST:].max() < -beam.period / 2 or (
        ahead.size >= FEWEST and np.ptp(known[ahead]) < _FASTER * np.ptp(beam.time[ahead])
    ):
        return False
    if lead[0] <= beam.period / 2:
        return True
    ends = seen[[0, max(seen.size // 3, 1)]]
    moveout, slow = np.diff(beam.time[ends])[0], np.diff(known[ends])[0]
    # Close to the shot that has to be the direct wave, which is a few times as fast as the ground roll.
    far_shot = gather.distance[seen[0]] > np.ptp(gather.distance) / 5
    return bool(beam.time[0] > 0 and _FASTER * moveout < slow and (far_shot or moveout > slow / 4))


def strongest_line(
    gather: Gather, limit: np.ndarray, *, steps: list[int] | None = None, head: bool = False
) -> Beam | None:
    """The straight beam that stands highest above the noise, using each trace up to its time in `limit`.

    A `head` wave has an intercept of half a period or more. `steps` are the bands to try, each as an eighth
    of its period; by default they are all the octaves.
    """
    length, distance = gather.samples.shape[1], gather.distance
    octaves = [2**k for k in range(24) if k == 0 or 4 * CYCLE * 2**k <= length - max(gather.zero, 0)]
    found, best = None, -np.inf
    for step in steps or octaves:
        period = CYCLE * step
        first = max(int(gather.zero + (period if head else -period) / 2), 0)
        last = int(min(gather.zero + limit.max(), first + _LONGEST * period, length))
        if last - first < 2 * period:
            continue
        image, used = _whitened(gather, gather.zero + limit, step, first, last)
        intercept = first + step * np.arange(image.shape[1]) - gather.zero
        # Slopes one step apart across the spread, as far as leaves half of the traces inside the window.
        aperture = max(np.ptp(distance), SILENCE * distance[-1])
        most = image.shape[1] * aperture / distance[len(gather) // 2]
        slowness = np.arange(1, max(most, 2)) / aperture
        shifts = np.rint(np.outer(slowness, distance)).astype(np.int64)
        count = slant_sums(used, shifts)
        height = np.abs(slant_sums(image, shifts)) / np.sqrt(np.maximum(count, 1))
        enough = count >= min(FEWEST + 1, len(gather))
        # Hum and traffic are coherent too, but go on all the time.
        height /= np.maximum(_deviation(height, enough, 1 / 3) * 2 / 3, 1)[:, np.newaxis]
        height *= enough & (intercept + step * shifts[:, -1:] < limit[-1] - period)
        height *= (step * slowness * distance[-1] >= gather.earliest[-1])[:, np.newaxis]
        p, t = np.unravel_index(height.argmax(), height.shape)
        # A fine octave has more lines to try, so noise reaches higher in it.
        significance = height[p, t] ** 2 - 2 * np.log(height.size)
        if height[p, t] > 0 and significance > best:
            best = significance
            found = Beam(intercept[t] + step * slowness[p] * distance, period, float(height[p, t]))
    return found


def _deviation(rows: np.ndarray, valid: np.ndarray, quantile: float) -> np.ndarray:
    """The standard deviation of the Gaussian noise in each row, from a low quantile, which signal spares."""
    ordered = np.sort(np.where(valid, np.abs(rows), np.inf), axis=1)
    rank = (quantile * valid.sum(axis=1)).astype(int)
    return ordered[np.arange(len(rows)), rank] / special.ndtri((1 + quantile) / 2)


def _whitened(
    gather: Gather, limit: np.ndarray, step: int, first: int, last: int
) -> tuple[np.ndarray, np.ndarray]:
    """One octave of the traces up to `limit`, in standard deviations of their noise, and where that is."""
    period, samples = CYCLE * step, gather.samples
    start = max(first - 16 * period, 0)
    padded = samples.shape[1] - (np.abs(samples[:, ::-1] - samples[:, -1:]) > SILENCE**2).argmax(axis=1)
    used = np.arange(start, last) < np.minimum(limit, padded)[:, np.newaxis]
    samples = samples[:, start:last] * used
    samples = samples - used * samples.sum(axis=1, keepdims=True) / np.maximum(
        used.sum(axis=1, keepdims=True), 1
    )
    # Run backwards, the filter is matched to a wavelet that begins at each sample.
    band = signal.butter(2, [2 / 5 / period, 3 / 2 / period], "bandpass", fs=1, output="sos")
    filtered = signal.sosfilt(band, samples[:, ::-1])[:, ::-1]
    skip = (first - start) % step
    filtered, used = filtered[:, skip::step], used[:, skip::step]
    noise = np.maximum(_deviation(filtered, used, 1 / 2), SILENCE)
    used &= used.sum(axis=1, keepdims=True) >= 3 * CYCLE / 2
    image = np.where(used, np.clip(filtered / noise[:, np.newaxis], -_LOUDEST, _LOUDEST), 0)
    window = np.s_[:, (first - start) // step :]
    return np.ascontiguousarray(image[window], np.float32), np.ascontiguousarray(used[window], np.float32)
