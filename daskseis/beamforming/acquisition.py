"""The traces behind a scan, and the response to a point that follows from them.

A scan carries a sample of its traces' positions in its ``spread`` attribute. From that `detect` knows how
wide a point should look, how far its echo can leak, how well it is located, and where the ground is.
"""

from __future__ import annotations

import functools
import json
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from daskseis.beamforming.frame import Frame
from daskseis.stations import distinct, is_borehole

SOURCE, RECEIVER, WEIGHT = slice(0, 3), slice(3, 6), 6
"""Columns of a table of traces."""
VELOCITY = 3
"""A point is x, y, z and velocity."""

HALF_WIDTH = np.sqrt(np.log(4))
"""A power that falls as exp(-u^2) is down to a quarter at this u."""

_SAMPLED_TRACES, _SAMPLED_SHOTS = 192, 4
_GOLDEN = (np.sqrt(5) - 1) / 2
_FADING = 3
"""An echo is taken to fade along the spread as at most this power of its travel time."""
_INCOHERENT = 0.4
"""The share of what cancels in a point's sidelobes that may not cancel in a body's."""


def _spaced(count: int, wanted: int) -> np.ndarray:
    """Indices spread over `count` by the golden ratio, which no regular spread resonates with."""
    if count <= wanted:
        return np.arange(count)
    return ((np.arange(wanted) + np.arange(wanted) * _GOLDEN % 1) * count / wanted).astype(int)


def _shares(weights: np.ndarray) -> np.ndarray:
    return weights / (weights.sum(axis=-1, keepdims=True) + np.finfo(float).tiny)


def _length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(vectors).sum(axis=0)) + np.finfo(np.float32).tiny


def _squared_widths(delays: np.ndarray, weights: np.ndarray, pulse: np.ndarray) -> np.ndarray:
    """How far apart two curves are, whose difference is `delays` (point, trace)."""
    shares = _shares(weights)
    mean = (delays * shares).sum(axis=-1)
    variance = ((delays - mean[:, np.newaxis]) ** 2 * shares).sum(axis=-1)
    return (pulse[0] * variance + pulse[1] * mean**2) / (2 * HALF_WIDTH) ** 2


@dataclass(frozen=True)
class AcquisitionGeometry:
    """Tables of traces, less `origin`. Each group was summed into a beam of its own."""

    groups: list[np.ndarray]
    origin: np.ndarray
    aperture: float
    end: float
    """The time of the last sample."""
    sources: dict[str, list[float]] | None = None
    """Each shot's source, by shot number, in a scan that keeps its shots apart."""

    @classmethod
    def sample(cls, survey: xr.DataArray, frame: Frame, shots: str, aperture: float) -> AcquisitionGeometry:
        """A couple of hundred of the live traces, for this way of combining `shots`."""
        live = frame.live
        if shots == "coherent":
            used = np.flatnonzero(live)
            groups = [frame.traces(*np.divmod(used[_spaced(used.size, _SAMPLED_TRACES)], live.shape[1]))]
        else:
            fired = np.flatnonzero(live.any(axis=1))
            groups = [frame.traces(shot)[live[shot]] for shot in fired[_spaced(fired.size, _SAMPLED_SHOTS)]]
            groups = [group[_spaced(len(group), _SAMPLED_TRACES // len(groups))] for group in groups]
        sources = dict(zip(map(str, survey["shot"].values), frame.sources.tolist(), strict=True))
        return cls(
            groups, frame.origin, aperture, float(survey["time"][-1]), sources if shots == "keep" else None
        )

    def to_text(self) -> str:
        """JSON, which every store can keep as an attribute."""
        groups = ",".join(
            f"[{','.join(['%.6g'] * each.size)}]" % tuple(each.ravel().tolist()) for each in self.groups
        )
        aperture = self.aperture if np.isfinite(self.aperture) else None
        fields = {"origin": self.origin.tolist(), "aperture": aperture, "end": self.end}
        text = json.dumps(fields | ({"sources": self.sources} if self.sources else {}))
        return f'{text[:-1]}, "traces": [{groups}]}}'

    @classmethod
    def of(cls, scan: xr.DataArray | xr.Dataset) -> AcquisitionGeometry | None:
        """What a scan says of its traces, if anything. One selected shot has only its own."""
        if "spread" not in scan.attrs:
            return None
        fields = json.loads(scan.attrs["spread"])
        groups = [np.reshape(group, (-1, WEIGHT + 1)).astype(np.float64) for group in fields["traces"]]
        acquisition = cls(groups, np.array(fields["origin"]), fields["aperture"] or np.inf, fields["end"])
        shot = str(scan["shot"].item()) if "shot" in scan.coords and scan["shot"].size == 1 else None
        return (
            acquisition._of_shot(np.array(fields["sources"][shot]))
            if shot in fields.get("sources", ())
            else acquisition
        )

    @classmethod
    def assumed(cls, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> AcquisitionGeometry:
        """For a map that does not say: one shot in the middle of a spread as wide, as far again above it."""
        along = (np.arange(_SAMPLED_TRACES) * np.array([[1 / _SAMPLED_TRACES], [_GOLDEN]]) % 1).T - 0.5
        traces = np.zeros((_SAMPLED_TRACES, WEIGHT + 1))
        traces[:, RECEIVER][:, :2], traces[:, WEIGHT] = along * [np.ptp(x), np.ptp(y)], 1
        return cls([traces], np.array([x.mean(), y.mean(), z.min() - np.ptp(z) / 2]), np.inf, np.inf)

    def _of_shot(self, source: np.ndarray) -> AcquisitionGeometry:
        """The nearest sampled shot, moved to `source`. A spread that rolls moves with it."""
        traces = min(self.groups, key=lambda group: float(np.linalg.norm(group[0, SOURCE] - source))).copy()
        places = [np.array([group[0, SOURCE], group[:, RECEIVER].mean(axis=0)]) for group in self.groups]
        source_range, receiver_range = np.linalg.norm(np.ptp(places, axis=0), axis=-1)
        if receiver_range > source_range / 2:
            traces[:, RECEIVER] += source - traces[0, SOURCE]
        traces[:, SOURCE] = source
        return replace(self, groups=[traces])

    @functools.cached_property
    def traces(self) -> np.ndarray:
        """Every group's traces."""
        return np.vstack(self.groups)

    def _legs(self, traces: np.ndarray, points: np.ndarray) -> list[np.ndarray]:
        """From source and from receiver to each point, as (xyz, point, trace)."""
        local = (points[:, :3] - self.origin).T[..., np.newaxis]
        return [local - traces[:, end].T[:, np.newaxis] for end in (SOURCE, RECEIVER)]

    def _curves(self, traces: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Travel times (point, trace), and the traces' weights.

        A point of unknown velocity, as in a scan through a model, is given a velocity of one.
        """
        down, up = self._legs(traces, points)
        times = (_length(down) + _length(up)) / np.nan_to_num(points[:, VELOCITY:], nan=1)
        recorded = (times <= self.end) | np.isnan(points[:, VELOCITY:])
        return times, traces[:, WEIGHT] * (_length(up[:2]) <= self.aperture) * recorded

    def _gradients(self, traces: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Of the travel times, as (point, trace, xyz)."""
        both = sum(leg / _length(leg) for leg in self._legs(traces, points))
        return np.moveaxis(both / np.nan_to_num(points[:, VELOCITY:], nan=1), 0, -1)

    def lags(self, target: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's delay behind a target along the mean ray, and their RMS moveout."""
        times = self._curves(self.traces, np.vstack([target, points]))[0]
        slopes, shares = (each[0] for each in self.slopes(target[np.newaxis]))
        delays, own = times[1:] - times[0], shares @ times[0]
        behind = (
            (own + (points - target)[:, :3] @ (shares @ slopes[:, :3]))
            * target[VELOCITY]
            / points[:, VELOCITY]
        )
        return behind - own, np.sqrt((delays - (delays @ shares)[:, np.newaxis]) ** 2 @ shares)

    def slopes(self, points: np.ndarray, traces: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return how traveltimes change with x, y, z and log velocity, and each trace's share of the beam.

        They are (point, trace, 4) and (point, trace). The traces are all of them, unless a group is given.
        """
        traces = self.traces if traces is None else traces
        times, weights = self._curves(traces, points)
        slopes = np.concatenate([self._gradients(traces, points), -times[..., np.newaxis]], axis=-1)
        return slopes, _shares(weights * (times.min(axis=1, keepdims=True) / times) ** (_FADING / 2))

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        r"""How travel times change with x, y, z and log velocity: their variance, and their squared mean.

        Both are (point, 4, 4). For a wavelet of mean angular frequency $\omega$ and bandwidth $\sigma$, the
        power at $d$ from a point falls as $\exp(-d^T ((\omega^2 + \sigma^2) V + \sigma^2 M) d)$.
        """
        variance, square = np.zeros((2, len(points), 4, 4))
        for traces in self.groups:
            slopes, weights = self.slopes(points, traces)
            mean = np.einsum("pt,pti->pi", weights, slopes)
            slopes -= mean[:, np.newaxis]
            variance += (weights[..., np.newaxis] * slopes).transpose(0, 2, 1) @ slopes
            square += mean[:, :, np.newaxis] * mean[:, np.newaxis]
        return variance / len(self.groups), square / len(self.groups)

    def sidelobe_bound(
        self, target: np.ndarray, pulse: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The share of a target's beam amplitude that each point can get, and how many beam widths away it
        is.

        `pulse` is as in `PointSpreadFunction`. The share is the mean of the echo's
        envelope along the point's curve: what the beam would be if nothing cancelled. So it bounds sidelobes,
        wings, grating lobes and images at other velocities alike. How the echo fades along the spread is
        unknown, so the worst is taken of fading with travel time, and towards either side.
        """
        shares, apart = [], []
        for traces in self.groups:
            delays, envelope, profiles = self._overlap(traces, target, pulse, points)
            shares.append(envelope @ profiles.T)
            weights = self._curves(traces, target[np.newaxis])[1][0]
            apart.append(_squared_widths(delays, np.sqrt(weights * profiles[0]), pulse))
        return np.sqrt(np.mean(np.square(shares), axis=0)).max(axis=1), np.sqrt(np.mean(apart, axis=0))

    def sidelobes(self, target: np.ndarray, pulse: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the share of a point target's beam amplitude that each point gets, with a margin.

        Unlike `sidelobe_bound`, this lets the wavelet's cycles cancel, as they do where curves cross. It adds
        part of that bound, since no body's phase follows a point's exactly.
        """
        delays, envelope, profiles = self._overlap(self.traces, target, pulse, points)
        phase = (np.sqrt(pulse[0] - pulse[1]) * delays).astype(np.float32)
        coherent = np.hypot((envelope * np.cos(phase)) @ profiles.T, (envelope * np.sin(phase)) @ profiles.T)
        return (coherent + _INCOHERENT * (envelope @ profiles.T - coherent)).max(axis=1)

    def _overlap(
        self, traces: np.ndarray, target: np.ndarray, pulse: np.ndarray, points: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return how late each point's curve is, and the target's envelope on it: (point, trace).

        Third come the ways (3, trace) in which the target's amplitude may vary, each of which sums to one.
        """
        both = np.vstack([target, points])
        times, weights = self._curves(traces, both)
        delays, fading = times[1:] - times[0], (times[0].min() / times[0]) ** _FADING
        slopes = self._gradients(traces, target[np.newaxis])[0]
        slopes -= slopes.mean(axis=0)
        side = np.argsort(np.argsort(slopes @ np.linalg.eigh(slopes.T @ slopes)[1][:, -1])) / len(traces)
        profiles = _shares(np.array([fading, side + 1 / 4, 5 / 4 - side]) * weights[0])
        envelope = (weights[1:] > 0) / (1 + pulse[1] * delays**2 / 4) ** 2
        if np.isfinite(self.aperture):  # A beam is the mean of the traces within its own aperture.
            count = (_length(self._legs(traces, both)[1][:2]) <= self.aperture) @ traces[:, WEIGHT]
            envelope *= (count[0] / np.maximum(count[1:], count[0] / 2 + np.finfo(float).tiny))[:, np.newaxis]
        return delays, envelope, profiles

    def from_direct_wave(
        self, points: np.ndarray, spectral_moments: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How many beam widths each point's curve lies from the direct wave: on all shots, and on the
        nearest."""
        traces = self.traces
        offsets = np.linalg.norm(traces[:, SOURCE] - traces[:, RECEIVER], axis=1)
        times, weights = self._curves(traces, points)
        delays = times - offsets / np.nan_to_num(points[:, VELOCITY:], nan=1)
        weights = weights * (times.min(axis=1, keepdims=True) / times) ** (_FADING / 2)
        down = _length(self._legs(traces, points)[0])
        nearest = down == down.min(axis=1, keepdims=True)
        everywhere, there = (
            np.sqrt(_squared_widths(delays, each, spectral_moments.T))
            for each in (weights, weights * nearest)
        )
        # A section has no direct wave to follow.
        spreads = nearest.sum(axis=1) > 2
        return np.where(spreads, everywhere, np.inf), np.where(spreads, there, np.inf)

    @functools.cached_property
    def illuminated_length(self) -> float:
        """Half the length of a plane's image: that of the stretch over which the midpoints lie."""
        traces = self.traces
        midpoints = (traces[:, SOURCE] + traces[:, RECEIVER]) / 2
        return float(np.sqrt(3 * np.linalg.eigvalsh(np.cov(midpoints.T, bias=True)).max()))

    def ground(self, points: np.ndarray) -> np.ndarray:
        """The z of the surface at each point: that of the highest stations nearby that are not down a
        hole."""
        stations, tree = self._surface
        if tree is None:
            return np.full(len(points), stations[:, 2].min() + self.origin[2])
        near = tree.query(points[:, :2] - self.origin[:2], [1, 2][: len(stations)])[1]
        return stations[near, 2].min(axis=1) + self.origin[2]

    @functools.cached_property
    def _surface(self) -> tuple[np.ndarray, KDTree | None]:
        """Return the stations, and a tree of their places on the map if they all lie on the ground."""
        ends = [distinct(self.traces[:, end]) for end in (SOURCE, RECEIVER)]
        stations = np.vstack(ends)
        buried = ends[1][:, 2].min() > ends[0][:, 2].max() + np.ptp(stations[:, :2]) / 10
        return stations, None if buried or any(map(is_borehole, ends)) else KDTree(stations[:, :2])
