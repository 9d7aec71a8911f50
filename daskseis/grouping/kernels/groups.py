"""Group forming on one record: equal, minimum-variance and eigenvector weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.fft

from daskseis.grouping.kernels import adaptive, separation
from daskseis.kernels import hermitian, simd

# As shares of the traces' usual power: the diagonal loading, and signal that the noise may be hiding.
_LOADING, _HIDDEN = 1e-3, 0.3
# The share of a noisy sensor's excess power that is added to its loading.
_EXCESS = 0.1
# LCMV's constraints outweigh the recorded power by this much. Exact ones would need huge weights wherever
# the array is too short to tell a constrained noise from the cone.
_CONSTRAINT = 30
_VELOCITY_SPREAD = (0.97, 1.03)


@dataclass(frozen=True)
class Recipe:
    """How weights are found. Signal lies at wavenumbers below ``wavenumber + slowness * frequency``."""

    method: str
    dt: float
    spacing: tuple[float, float]
    wavenumber: float = 0
    slowness: float = 0
    eps: float = 0
    noise_velocity: tuple[float, ...] = ()

    @property
    def by_frequency(self) -> bool:
        """Whether weights depend on frequency."""
        return self.method in ("mvdr", "lcmv")

    def cutoff(self, frequency: np.ndarray) -> np.ndarray:
        """The highest wavenumber of signal."""
        return self.wavenumber + self.slowness * frequency


@dataclass(frozen=True)
class Record:
    """One shot: samples, positions from the source, and its traces by (line, station) and by window."""

    samples: np.ndarray
    live: np.ndarray
    position: np.ndarray
    grid: np.ndarray
    members: np.ndarray


def padded_length(samples: int) -> int:
    """The length of the transform, with room for the weights' response in time."""
    return scipy.fft.next_fast_len(samples + max(samples // 4, 32), real=True)


def form(record: Record, recipe: Recipe) -> np.ndarray:
    """The groups, (window, time)."""
    found, count = weights(record, recipe), record.samples.shape[-1]
    length = padded_length(count)
    traces = scipy.fft.rfft(record.samples, length) if recipe.by_frequency else record.samples
    total = np.zeros((len(found), traces.shape[-1]), traces.dtype)
    for element, members in enumerate(record.members.T):
        total += found[:, element] * traces[members]
    return scipy.fft.irfft(total, length)[:, :count] if recipe.by_frequency else total


def weights(record: Record, recipe: Recipe) -> np.ndarray:
    """What multiplies each element: (window, element, frequency), or one real column for all frequencies."""
    if recipe.by_frequency:
        return _minimum_variance(record, recipe)
    live = record.live[record.members]
    equal = live / np.maximum(live.sum(axis=1, keepdims=True), 1)
    found = equal if recipe.method == "standard" else _eigenvector(record, recipe, equal)
    return found[..., np.newaxis].astype(np.float32)


def _minimum_variance(record: Record, recipe: Recipe) -> np.ndarray:
    length = padded_length(record.samples.shape[-1])
    bins, peak = length // 2 + 1, np.abs(record.samples).max(axis=1)
    live = record.live & (peak > 0)
    if not live.any():
        return np.zeros((*record.members.shape, bins), np.complex64)
    spectrum = np.pad(scipy.fft.rfft(record.samples / peak.max(), length), ((0, 0), (0, -bins % simd.LANES)))
    frequency = np.arange(spectrum.shape[1]) / (length * recipe.dt)
    cutoff = recipe.cutoff(frequency).astype(np.float32)
    typical = separation.smooth(separation.median(np.abs(spectrum[live])).astype(np.float64), 11)
    scale = np.maximum(typical, max(1e-6 * typical.max(), 1e-12)).astype(np.float32)
    spectrum /= scale

    grid, order = record.grid, np.argsort(record.grid, axis=None)
    parts = separation.separate(
        spectrum[grid], live[grid], record.position[grid], recipe.spacing, cutoff, scale / scale.max()
    )
    signal, usual, excess = (part.reshape(spectrum.shape)[order] for part in parts)
    rejected = [spectrum - signal]
    if recipe.method == "mvdr":
        kept, stiffness = signal[np.newaxis], separation.smooth(np.abs(signal) ** 2, 5) + _HIDDEN * usual
    else:
        kept, stiffness = signal[np.newaxis][:0], _CONSTRAINT * usual
        offset = np.linalg.norm(record.position, axis=1)
        for velocity in np.outer(recipe.noise_velocity, _VELOCITY_SPREAD).flat:
            rejected.append(np.sqrt(usual) * np.exp(-2j * np.pi * np.outer(offset / velocity, frequency)))
    found = adaptive.minimum_variance(
        adaptive.snapshots(np.stack(rejected)),
        adaptive.snapshots(kept),
        _LOADING * usual + _EXCESS * excess,
        stiffness,
        cutoff,
        record.position,
        live,
        record.members,
    )
    return hermitian.join_parts(found[..., :bins]).conj()


def covariances(record: Record, recipe: Recipe) -> np.ndarray:
    """Rd and Rs, D D' / samples of each window of the raw and of the f-k filtered record."""
    samples = record.samples.astype(np.float64)
    lines, stations = record.grid.shape
    count = samples.shape[-1]
    shape = (1 if lines == 1 else 2 * lines, 2 * stations, padded_length(count))
    across, along = (scipy.fft.fftfreq(*axis) for axis in zip(shape, recipe.spacing, strict=False))
    wavenumber = np.hypot(across[:, np.newaxis], along)[..., np.newaxis]
    inside = wavenumber <= recipe.cutoff(scipy.fft.rfftfreq(shape[2], recipe.dt))
    filtered = scipy.fft.irfftn(scipy.fft.rfftn(samples[record.grid], shape) * inside, shape)
    signal = np.empty_like(samples)
    signal[record.grid] = filtered[:lines, :stations, :count] * record.live[record.grid, np.newaxis]
    return np.array([[d[rows] @ d[rows].T / count for rows in record.members] for d in (samples, signal)])


def _eigenvector(record: Record, recipe: Recipe, equal: np.ndarray) -> np.ndarray:
    """The leading eigenvector of inv(Rd) (Rs - eps I), scaled to pass as much of Rs as `equal` does."""
    found = equal.copy()
    for window, (raw, signal) in enumerate(zip(*covariances(record, recipe), strict=True)):
        used = np.flatnonzero(np.diag(raw) > 0)
        raw, signal, identity = raw[np.ix_(used, used)], signal[np.ix_(used, used)], np.eye(used.size)
        if not signal.any():
            continue
        values, vectors = np.linalg.eigh(raw)
        whiten = vectors / np.sqrt(np.maximum(values, 1e-9 * values[-1]))
        robust = signal - recipe.eps * np.linalg.eigvalsh(signal)[-1] * identity
        leading = whiten @ np.linalg.eigh(whiten.T @ robust @ whiten)[1][:, -1]
        standard = equal[window, used]
        size = np.sqrt(max(standard @ signal @ standard, 0) / (leading @ signal @ leading))
        found[window] = 0
        found[window, used] = leading * np.copysign(size, leading @ signal @ standard)
    return found
