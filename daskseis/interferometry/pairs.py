"""Correlations summed over shots. A block of shots is transformed once, for every tile of station pairs."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import xarray as xr

from daskseis.graphs import blocks, running
from daskseis.interferometry.gates import Correlator
from daskseis.interferometry.kernels import correlation, fourier, products
from daskseis.kernels import aligned
from daskseis.kernels.simd import LANES
from daskseis.survey import usable

# The products of this many shots take about as long as one inverse transform of the result.
_SHOTS_PER_BLOCK = 80


class _Side(NamedTuple):
    """A block of shots at the virtual sources, or at the receivers, in the groups that it occupies."""

    groups: np.ndarray
    present: np.ndarray
    """(shot, station): whether there is a trace."""
    spectra: np.ndarray
    """(group, frequency, shot, real or imaginary, station within the group)."""


class _Sum(NamedTuple):
    traces: tuple[np.ndarray, ...]
    """(source, receiver, lag), and then perhaps the same with the stations swapped."""
    served: np.ndarray
    """(source, receiver): whether any shot had both traces."""


def sum_over_shots(
    survey: xr.DataArray,
    station: np.ndarray,
    weights: np.ndarray,
    arrivals: xr.Variable | None,
    sources: np.ndarray,
    live: np.ndarray,
    correlator: Correlator,
) -> Any:
    """The (source, receiver, lag) array: lazy if the survey or the arrivals are.

    `station` is that of each trace, or -1; `sources` are the stations wanted; `live` marks the pairs to keep.
    """
    count, budget = live.shape[1], blocks.block_bytes()
    plain = correlator.gate is None and correlator.water_level is None
    symmetric = plain and np.array_equal(sources, np.arange(count))
    source = np.full(count + 1, -1)
    source[sources] = np.arange(sources.size)

    spectra = 4 * correlator.length * max(survey.sizes["receiver"], LANES) * (1 if symmetric else 2)
    shots = blocks.even_chunks(len(station), _shots_per_block(spectra, live.size * correlator.lags, budget))
    side = math.sqrt(2 * budget / (4 * correlator.length)) / LANES
    chunks = [_tile_lengths(size, side) for size in live.shape]
    parts, rows, columns = (blocks.slices(each) for each in (shots, *chunks))
    by_row, by_column = (
        np.array(
            [[((at[part] >= run.start) & (at[part] < run.stop)).any() for part in parts] for run in runs]
        )
        for at, runs in ((source[station], rows), (station, columns))
    )
    share: list[running.Call] = []
    finish: dict[tuple[int, ...], tuple[int, running.Call]] = {}
    serves = []
    for i, j in np.ndindex(len(rows), len(columns)):
        if not symmetric or i <= j:
            finish[i, j, 0] = len(share), (_finish, live[rows[i], columns[j]], correlator.lags, False)
            if symmetric and i < j:
                finish[j, i, 0] = len(share), (_finish, live[rows[j], columns[i]], correlator.lags, True)
            share.append((_share, rows[i], columns[j], correlator.lags, symmetric))
            wanted = live[rows[i], columns[j]].any() or (symmetric and live[rows[j], columns[i]].any())
            serves.append(by_row[i] & by_column[j] & wanted)
    result = running.running_totals(
        [each.data for each in (survey.variable, arrivals) if each is not None],
        shots,
        prepare=[
            (_transform, correlator, count, station[part], None if symmetric else source, weights[part])
            for part in parts
        ],
        share=share,
        serves=np.array(serves),
        add=_add,
        finish=finish,
        chunks=(*chunks, (correlator.lags,)),
        names=("shot_spectra", "correlate", "add_shots", "virtual_sources"),
    )
    if isinstance(result, np.ndarray):
        return result
    gathers = blocks.even_chunks(sources.size, budget // (4 * correlator.lags * count))
    return result.rechunk((gathers, -1, -1), method="tasks")


def _tile_lengths(stations: int, most_groups: float) -> tuple[int, ...]:
    """Runs of whole groups, but for the last."""
    lengths = [LANES * each for each in blocks.even_chunks(-(-stations // LANES), most_groups)[:-1]]
    return (*lengths, stations - sum(lengths))


def _shots_per_block(shot_bytes: int, result_samples: int, budget: int) -> float:
    """Each block costs an inverse transform of the whole result, so a large result earns large blocks."""
    usual = min(_SHOTS_PER_BLOCK, 6 * budget / shot_bytes)
    return max(usual, min(5 * result_samples, 12 * budget) / shot_bytes)


def _transform(
    correlator: Correlator,
    count: int,
    station: np.ndarray,
    source: np.ndarray | None,
    weights: np.ndarray,
    block: np.ndarray,
    arrivals: np.ndarray | None = None,
) -> tuple[_Side, _Side]:
    """The block at the sources and at the receivers. Each takes the root of a shot's weight."""
    plan = fourier.plan(correlator.length)

    def side(at: np.ndarray) -> _Side:
        groups = np.unique(at[at >= 0] // LANES)
        spectra = aligned.zeros(groups.size, correlator.length // 2 + 1, len(block), 2, LANES)
        return _Side(groups, np.zeros((len(block), count), bool), spectra)

    def fill(side: _Side, shot: int, traces: np.ndarray, rows: np.ndarray, at: np.ndarray) -> None:
        side.present[shot, at] = True
        table = np.full((side.groups.size, LANES), -1)
        table[np.searchsorted(side.groups, at // LANES), at % LANES] = rows
        fourier.forward(traces, table, math.sqrt(weights[shot]), side.spectra, shot, *plan)

    receivers = side(station)
    sources = receivers if source is None else side(source[station])
    for shot, at in enumerate(station):
        samples, live = usable(block[shot], at >= 0)
        fill(receivers, shot, samples, np.flatnonzero(live), at[live])
        if source is not None:
            live = live & (source[at] >= 0)
            gated = correlator.source_traces(
                samples[live], None if arrivals is None else arrivals[shot, live]
            )
            if correlator.water_level is not None:
                factors = correlation.source_side(
                    scipy.fft.rfft(gated, correlator.length).T, correlator.water_level
                )
                gated = scipy.fft.irfft(factors.T.conj(), correlator.length)
            gated = np.ascontiguousarray(gated, np.float32)
            fill(sources, shot, gated, np.arange(len(gated)), source[at[live]])
    return sources, receivers


def _share(rows: slice, columns: slice, lags: int, symmetric: bool, block: tuple[_Side, _Side]) -> _Sum:
    sources, receivers = block
    served = sources.present[:, rows].T @ receivers.present[:, columns]
    tops, lefts = LANES * sources.groups - rows.start, LANES * receivers.groups - columns.start
    wanted = np.outer((tops >= 0) & (tops < served.shape[0]), (lefts >= 0) & (lefts < served.shape[1]))
    pairs = np.ascontiguousarray(np.argwhere(np.triu(wanted) if symmetric else wanted))
    traces = [np.zeros((*served.shape, lags), np.float32)]
    if symmetric and rows != columns:
        traces.append(np.zeros((*served.T.shape, lags), np.float32))
    corners = np.column_stack([tops[pairs[:, 0]], lefts[pairs[:, 1]]])
    products.correlate(
        sources.spectra, receivers.spectra, pairs, corners, traces[0], traces[-1] if symmetric else None
    )
    return _Sum(tuple(traces), served)


def _add(total: _Sum, share: _Sum) -> _Sum:
    return _Sum(tuple(map(np.add, total.traces, share.traces, strict=True)), total.served | share.served)


def _finish(live: np.ndarray, lags: int, swapped: bool, total: _Sum | None) -> np.ndarray:
    if total is None:
        return np.zeros((*live.shape, lags), np.float32)
    traces, kept = total.traces[swapped], live & (total.served.T if swapped else total.served)
    if kept.all():
        return traces
    # A pair whose traces were all masked with NaN is marked live, and so must stay masked.
    filler = np.where(live, np.nan, 0).astype(np.float32)
    return np.where(kept[..., np.newaxis], traces, filler[..., np.newaxis])
