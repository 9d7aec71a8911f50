"""Split a record's spectrum into what lies inside a cone of wavenumbers, and the rest.

A plain f-k filter leaks at the ends of the spread, at the source, and at every dead or noisy trace. Here the
traces d of a patch, at one frequency, are taken as the sum of three random fields with covariances

    signal            Ks = p sinc(2 cutoff |xi - xj|)
    coherent noise    Kn = ai aj sum over k of P(k) exp(-2 pi i k (ri - rj)),  r the offset, |k| > cutoff
    channel noise     Kc = diag(ci)

and the signal is its least-squares estimate, Ks inv(Ks + Kn + Kc) d. The powers p, P and c are measured on
the previous pass. p is kept far above c, so that the cone passes whole and is not shrunk.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from daskseis.kernels import hermitian, simd
from daskseis.kernels.jit import kernel

_PASSES = 2
_PATCH_STATIONS, _PATCH_TRACES, _PATCH_LINES = 48, 180, 7
# Spectral density inside the cone over that of channel noise: the cone loses at most about 1 part in this.
_PROTECTION = 100
# Channel noise is at least this share of a trace's power, which keeps float32 well conditioned.
_FLOOR = 1e-3
_DEAD = 1e9


def smooth(values: np.ndarray, bins: int) -> np.ndarray:
    """A running mean along frequency, which is the last axis, of values that are not negative."""
    return np.maximum(ndimage.uniform_filter1d(values, bins, mode="nearest"), 0)


def median(values: np.ndarray) -> np.ndarray:
    """The lower median over the first axis. Sorting is vectorised, and quicker than `numpy.median`."""
    return np.sort(values, axis=0)[(len(values) - 1) // 2]


def separate(
    spectrum: np.ndarray,
    live: np.ndarray,
    position: np.ndarray,
    spacing: tuple[float, float],
    cutoff: np.ndarray,
    scale: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The signal in `spectrum` (line, station, frequency), the power usual around each trace, and its excess.

    `position` (line, station, 3) is measured from the source, `spacing` is across and along the lines, and
    `cutoff` is the cone's wavenumber at each frequency. The spectrum has been divided by `scale`, so that
    it is of order one. The number of frequencies is a multiple of the vector width.
    """
    lines, stations, _ = spectrum.shape
    power = smooth(np.abs(spectrum) ** 2, 11)
    if not live.all():
        power = power[tuple(ndimage.distance_transform_edt(~live, (stations, 1), False, True))]
    usual = _median_of_neighbours(power) + np.float32(1e-8)
    # A lower threshold would single out sensors of high gain, and so bias amplitudes downwards.
    excess = np.maximum(power - 4 * usual, 0)
    width = min(lines, _PATCH_LINES)
    length = min(stations, _PATCH_STATIONS, max(_PATCH_TRACES // width, 24))
    taper = np.outer(_taper(width), _taper(length)).astype(np.float32)
    signal, total = np.zeros_like(spectrum), np.zeros(live.shape, np.float32)
    for line in _starts(lines, width):
        for station in _starts(stations, length):
            at = np.s_[line : line + width, station : station + length]
            if live[at].any():
                patch = _Patch(live[at], position[at], spacing, cutoff, scale)
                estimate = patch.signal(*(a[at].reshape(taper.size, -1) for a in (spectrum, usual, excess)))
                signal[at] += taper[..., np.newaxis] ** 2 * estimate.reshape(width, length, -1)
            total[at] += taper**2
    return signal * (live / total)[..., np.newaxis], usual, excess


def _median_of_neighbours(power: np.ndarray) -> np.ndarray:
    """The median of seven stations, by a sorting network, which is far quicker than a median filter."""
    stations = power.shape[1]
    padded = np.pad(power, ((0, 0), (3, 3), (0, 0)), "reflect")
    rows = [padded[:, shift : shift + stations] for shift in range(7)]
    for i, j in ("05", "03", "16", "24", "01", "35", "26", "23", "36", "45", "14", "13", "34"):
        a, b = rows[int(i)], rows[int(j)]
        rows[int(i)], rows[int(j)] = np.minimum(a, b), np.maximum(a, b)
    return rows[3]


def _taper(count: int) -> np.ndarray:
    return np.sin(np.pi * (np.arange(count) + 0.5) / count)


def _starts(count: int, size: int) -> np.ndarray:
    """Where patches begin, so that they overlap by half or more."""
    return np.linspace(0, count - size, -(-2 * (count - size) // size) + 1).round().astype(int)


class _Patch:
    """The geometry of neighbouring traces, and the waves of which their coherent noise is made."""

    def __init__(
        self,
        live: np.ndarray,
        position: np.ndarray,
        spacing: tuple[float, float],
        cutoff: np.ndarray,
        scale: np.ndarray,
    ) -> None:
        width, length = live.shape
        self.live, self.cutoff, self.scale = live.reshape(-1, 1), cutoff, scale
        points = position.reshape(-1, 3)
        self.rows, self.columns = np.tril_indices(live.size)
        self.apart = np.linalg.norm(points[self.rows] - points[self.columns], axis=1).astype(np.float32)
        self.taper = np.tile(_taper(length), width).reshape(-1, 1).astype(np.float32) * self.live
        along = np.arange(-length, length) / (2 * length * spacing[1])
        cycles, wavenumber = np.outer(np.linalg.norm(points, axis=1), along), np.abs(along)
        self.radial = along.size
        self.share = np.full(along.size, 1 / (along.size * width))
        self.inside = np.minimum(2 * cutoff * spacing[1] + 1 / length, 1)
        if width > 1:  # Waves that cross a strip broadside, wherever they come from.
            across = np.arange(-width, width) / (2 * width * spacing[0])
            ky, kx = (k.ravel() for k in np.meshgrid(across, along[length - 3 : length + 4]))
            y, x = np.indices(live.shape).reshape(2, -1, 1)
            cycles = np.hstack([cycles, y * spacing[0] * ky + x * spacing[1] * kx])
            wavenumber = np.append(wavenumber, np.hypot(kx, ky))
            self.share = np.append(self.share, np.full(kx.size, 1 / (along.size * across.size)))
            self.inside = self.inside * np.minimum(2 * cutoff * spacing[0] + 1 / width, 1)
        self.waves = np.exp(-2j * np.pi * cycles).astype(np.complex64)
        # What the patch is too short to tell from the cone is left to the signal.
        self.outside = wavenumber[:, np.newaxis] > cutoff + 0.5 / (length * spacing[1])
        self.products = hermitian.split_parts(self.waves[self.rows] * self.waves[self.columns].conj())

    def signal(self, data: np.ndarray, usual: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """The signal in `data` (trace, frequency), given each trace's usual power and its excess."""
        level = median(usual)
        amplitude = np.sqrt(usual / level)
        own = 10 * excess + np.where(self.live, _FLOOR * usual, _DEAD * level)
        window = self.taper * usual / (usual + 10 * excess) / amplitude
        channel, strength = usual + own, _PROTECTION * self.inside * level
        density = np.zeros(self.outside.shape, np.float32)
        mended = data
        for done in range(_PASSES + 1):
            coherent = self.products.reshape(-1, len(density)) @ density if done else density[:0]
            parts = _estimate(
                hermitian.split_parts(mended),
                self.apart,
                self.cutoff,
                strength.astype(np.float32),
                coherent,
                amplitude,
                channel,
            )
            signal, dual = hermitian.join_parts(parts)
            if done == _PASSES:
                break
            residual = channel * dual * self.live
            if done:
                mended = mended - self._sensor_errors(mended - signal - residual, residual)
            periodogram = np.abs(self.waves.conj().T @ ((mended - signal) * window)) ** 2
            periodogram /= np.square(self.taper).sum()
            white = smooth(median(periodogram[: self.radial]) / np.float32(np.log(2)), 3)
            density = np.maximum(periodogram - 2 * white, 0) * self.outside * self.share[:, np.newaxis]
            density = density.astype(np.float32)
            channel = white * amplitude**2 + own
            if done:
                channel = np.maximum(channel, 2 * smooth(np.abs(residual) ** 2, 11))
            found = 3 * smooth(np.mean(np.abs(signal) ** 2, axis=0), 7)
            strength = np.maximum(found, _PROTECTION * self.inside * median(channel[self.live[:, 0]]))
        return signal

    def _sensor_errors(self, coherent: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The noise that wrong gains and positions scatter, some of it into the cone.

        Each trace's residual is fitted by the coherent noise (a gain) and by its derivative (a delay).
        """
        errors = np.zeros_like(coherent)
        for wave in (coherent, coherent * (1j * np.arange(coherent.shape[1])).astype(np.complex64)):
            fit = (wave.conj() * residual).real @ self.scale**2
            energy = np.abs(wave) ** 2 @ self.scale**2
            errors += wave * (fit / (energy + 1e-30))[:, np.newaxis]
        return errors * self.live


@kernel
def _estimate(
    data: np.ndarray,
    apart: np.ndarray,
    cutoff: np.ndarray,
    strength: np.ndarray,
    coherent: np.ndarray,
    amplitude: np.ndarray,
    channel: np.ndarray,
) -> np.ndarray:
    """The signal Ks u and the dual u = inv(Ks + Kn + Kc) d. An empty `coherent` means no Kn."""
    size, _, count = data.shape
    result = np.empty((2, size, 2, count), np.float32)
    matrix = np.empty((apart.size, 2, simd.LANES), np.float32)
    cone = np.empty((apart.size, simd.LANES), np.float32)
    dual = np.empty((size, 2, simd.LANES), np.float32)
    for f in range(0, count, simd.LANES):
        wavenumber, power = simd.load(cutoff, f), simd.load(strength, f)
        entry = 0
        for i in range(size):
            for j in range(i + 1):
                real, imaginary = power * hermitian.sinc(wavenumber * apart[entry]), simd.splat(0)
                simd.store(cone, entry * simd.LANES, real)
                if coherent.size:
                    both = simd.load(amplitude, i * count + f) * simd.load(amplitude, j * count + f)
                    real += both * simd.load(coherent, 2 * entry * count + f)
                    imaginary += both * simd.load(coherent, (2 * entry + 1) * count + f)
                hermitian.put(matrix, entry, real, imaginary)
                entry += 1
            hermitian.add_to_diagonal(matrix, entry - 1, simd.load(channel, i * count + f))
            at = 2 * i * count + f
            hermitian.put(dual, i, simd.load(data, at), simd.load(data, at + count))
        hermitian.factor(matrix, size)
        hermitian.solve(matrix, dual, size)
        for i in range(size):
            real, imaginary = simd.splat(0), simd.splat(0)
            for j in range(size):
                covariance = simd.load(cone, (max(i, j) * (max(i, j) + 1) // 2 + min(i, j)) * simd.LANES)
                ur, ui = hermitian.get(dual, j)
                real += covariance * ur
                imaginary += covariance * ui
            ur, ui = hermitian.get(dual, i)
            at = 2 * i * count + f
            simd.store(result, at, real)
            simd.store(result, at + count, imaginary)
            simd.store(result, at + 2 * size * count, ur)
            simd.store(result, at + (2 * size + 1) * count, ui)
    return result
