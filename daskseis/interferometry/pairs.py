"""Correlations summed over shots. A block of shots is transformed once, for every tile of virtual sources."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import xarray as xr

from daskseis.graphs import blocks, running
from daskseis.interferometry.gates import Correlator
from daskseis.interferometry.kernels import correlation
from daskseis.survey import usable

# The products of this many shots take about as long as one inverse transform of the result.
_SHOTS_PER_BLOCK = 80


class _Spectra(NamedTuple):
    """A block of shots at the stations that it occupies."""

    stations: np.ndarray
    present: np.ndarray
    """(shot, station): whether there is a trace."""
    sources: np.ndarray
    receivers: np.ndarray
    """Both are (frequency, shot, station); without a gate they are one array."""
    weights: np.ndarray


class _Sum(NamedTuple):
    traces: np.ndarray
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
    shots = blocks.even_chunks(len(station), _shots_per_block(survey, live.size, correlator, budget))
    tiles = blocks.even_chunks(sources.size, 2 * budget // (4 * correlator.length * count))
    given = [survey.variable, *([] if arrivals is None else [arrivals])]
    parts, wanted = blocks.slices(shots), blocks.slices(tiles)
    occupied = [np.unique(station[part]) for part in parts]
    return running.running_totals(
        [each.data for each in given],
        shots,
        prepare=[(_transform, correlator, station[part], weights[part], sources) for part in parts],
        share=[(_share, correlator, sources[part], count) for part in wanted],
        serves=np.array([[np.isin(sources[part], each).any() for each in occupied] for part in wanted]),
        add=_add,
        finish=[(_finish, live[part], correlator.lags) for part in wanted],
        chunks=(tiles, (count,), (correlator.lags,)),
        names=("shot_spectra", "correlate", "add_shots", "virtual_sources"),
    )


def _shots_per_block(survey: xr.DataArray, pairs: int, correlator: Correlator, budget: int) -> float:
    """Each block costs an inverse transform of the whole result, so a large result earns large blocks."""
    spectra = 4 * correlator.length * survey.sizes["receiver"] * (1 if correlator.gate is None else 2)
    usual = min(_SHOTS_PER_BLOCK, 6 * budget / spectra)
    return max(usual, min(5 * pairs * correlator.lags, 12 * budget) / spectra)


def _transform(
    correlator: Correlator,
    station: np.ndarray,
    weights: np.ndarray,
    wanted: np.ndarray,
    block: np.ndarray,
    arrivals: np.ndarray | None = None,
) -> _Spectra:
    stations = np.unique(station[station >= 0])
    present = np.zeros((len(block), stations.size), bool)
    receivers = np.empty((correlator.length // 2 + 1, *present.shape), np.complex64)
    sources = receivers if correlator.gate is None else np.empty_like(receivers)
    rows = np.empty((stations.size, correlator.length), np.float32)

    def spectra(traces: np.ndarray, at: np.ndarray) -> np.ndarray:
        rows.fill(0)
        rows[np.searchsorted(stations, at), : block.shape[-1]] = traces
        return scipy.fft.rfft(rows).T

    for shot, at in enumerate(station):
        samples, live = usable(block[shot], at >= 0)
        present[shot] = np.isin(stations, at[live])
        receivers[:, shot] = spectra(samples[live], at[live])
        if correlator.gate is not None:
            live = live & np.isin(at, wanted)
            gated = correlator.source_traces(
                samples[live], None if arrivals is None else arrivals[shot, live]
            )
            sources[:, shot] = spectra(gated, at[live])
    return _Spectra(stations, present, sources, receivers, weights)


def _share(correlator: Correlator, sources: np.ndarray, count: int, block: _Spectra) -> _Sum:
    here = np.isin(sources, block.stations)
    columns = np.searchsorted(block.stations, sources[here])
    run = slice(columns[0], columns[-1] + 1) if (np.diff(columns) == 1).all() else None  # Saves a copy.
    spectra = block.sources.take(columns, axis=2) if run is None else block.sources[:, :, run]
    factors = correlation.source_side(spectra, correlator.water_level)
    if (block.weights != 1).any():
        factors *= block.weights[:, np.newaxis]
    traces = correlation.summed_lags(factors, block.receivers, correlator.length, correlator.lags)
    served = block.present[:, columns].T @ block.present
    if served.shape == (sources.size, count):
        return _Sum(traces, served)
    whole = _Sum(
        np.zeros((sources.size, count, correlator.lags), np.float32), np.zeros((sources.size, count), bool)
    )
    place = np.ix_(here, block.stations)
    whole.traces[place], whole.served[place] = traces, served
    return whole


def _add(total: _Sum, share: _Sum) -> _Sum:
    return _Sum(total.traces + share.traces, total.served | share.served)


def _finish(live: np.ndarray, lags: int, total: _Sum | None) -> np.ndarray:
    if total is None:
        return np.zeros((*live.shape, lags), np.float32)
    kept = live & total.served
    if kept.all():
        return total.traces
    # A pair whose traces were all masked with NaN is marked live, and so must stay masked.
    filler = np.where(live, np.nan, 0).astype(np.float32)
    return np.where(kept[..., np.newaxis], total.traces, filler[..., np.newaxis])
