"""Carrying out a plan: spectra go down its tree, and each leaf is summed by the direct kernels."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from daskseis.beamforming.fast.plan import Layout, Node, Plan, turned
from daskseis.beamforming.kernels import beams
from daskseis.beamforming.steering import Uniform

_CACHED, _HELD = 2**16, 2**21
"""Complex values that are worked on at once, and samples that a leaf holds at once."""


@dataclass(frozen=True)
class _Recorded:
    """Spectra as they were shot, where each shot has its own receivers."""

    values: np.ndarray
    """(trace, frequency)."""
    shots: np.ndarray
    receivers: np.ndarray


def add(sums: np.ndarray, direct: Uniform, plan: Plan, spectra: np.ndarray, shots: np.ndarray) -> None:
    """Add to `sums` the traces with these `spectra` (trace, frequency), whose shots begin at `shots`."""
    _descend(sums, direct, plan.root, plan.layout, _Recorded(spectra, shots, plan.receivers))


def _descend(
    sums: np.ndarray, direct: Uniform, node: Node, given: Layout, spectra: _Recorded | np.ndarray
) -> None:
    if node.merges:
        spectra = _merged(node, given, spectra)
        if not node.children:
            _add_leaf(sums, direct, node, spectra)
    for child in node.children:
        _descend(sums, direct, child, node.layout, spectra)


def _merged(node: Node, given: Layout, spectra: _Recorded | np.ndarray) -> np.ndarray:
    """The spectra (source, receiver, frequency) of the node's own layout."""
    assert node.merges
    sources, receivers = node.merges
    frequencies, window = given.window.frequencies, node.layout.window
    by_source, by_receiver = (turned(merge.shifts, frequencies) for merge in node.merges)
    gathers = np.empty((len(given.sources), len(receivers.result), frequencies.size), np.complex64)
    for rows, columns, weights in receivers.blocks():
        if isinstance(spectra, _Recorded):
            _mix_recorded(gathers[:, rows], spectra, columns, weights, by_receiver)
            continue
        step = max(1, _CACHED // by_receiver[columns].size)
        for some in (slice(first, first + step) for first in range(0, len(gathers), step)):
            np.matmul(
                weights,
                _floats(spectra[some, columns] * by_receiver[columns]),
                out=_floats(gathers[some, rows]),
            )
    gathers *= by_source[:, np.newaxis]
    merged = np.empty((len(sources.result), gathers[0].size), np.complex64)
    for rows, columns, weights in sources.blocks():
        np.matmul(weights, _floats(gathers).reshape(len(gathers), -1)[columns], out=_floats(merged[rows]))
    del gathers
    if window.weights is not None:
        merged = merged.reshape(-1, frequencies.size) @ window.weights
    return merged.reshape(len(sources.result), len(receivers.result), -1)


def _mix_recorded(
    out: np.ndarray, spectra: _Recorded, columns: slice, weights: np.ndarray, turns: np.ndarray
) -> None:
    """Fill `out` (shot, result, frequency) from each shot's traces at the receivers in `columns`."""
    known = np.arange(0)
    for gather, (first, end) in zip(out, itertools.pairwise(spectra.shots), strict=True):
        if not np.array_equal(known, spectra.receivers[first:end]):
            known = spectra.receivers[first:end]
            inside = (known >= columns.start) & (known < columns.stop)
            members = slice(None) if inside.all() else np.flatnonzero(inside)
            own_turns, own_weights = turns[known[members]], weights[:, known[members] - columns.start]
        np.matmul(own_weights, _floats(spectra.values[first:end][members] * own_turns), out=_floats(gather))


def _floats(values: np.ndarray) -> np.ndarray:
    return values.view(np.float32)


def _add_leaf(sums: np.ndarray, direct: Uniform, node: Node, spectra: np.ndarray) -> None:
    box, sources, receivers, window = node.box, node.layout.sources, node.layout.receivers, node.layout.window
    traces = np.ones((len(sources), len(receivers), beams.WEIGHT + 1), np.float32)
    traces[..., beams.SOURCE], traces[..., beams.RECEIVER] = (
        sources.positions[:, np.newaxis],
        receivers.positions,
    )
    starts = np.add.outer(sources.delays, receivers.delays).ravel() - window.reach
    traces = traces.reshape(starts.size, -1)  # type: ignore[assignment]
    spectra = _floats(spectra).reshape(starts.size, -1)  # type: ignore[assignment]
    waves = window.waves[:, : direct.parts].reshape(len(window.waves), -1)
    total, step = box.of(sums), max(1, _HELD // waves.shape[1])
    for some in (slice(first, first + step) for first in range(0, starts.size, step)):
        rows = (spectra[some] @ waves).reshape(-1, direct.parts, window.waves.shape[-1])
        found = direct.read(
            rows, window.rate, starts[some], traces[some], box.columns, box.axes[0], box.axes[3]
        )
        total += found.reshape(total.shape)
