"""How much of a target's beam leaks to other points and velocities.

A beam anywhere picks up a target's diffraction on the traces where the two travel-time curves touch. That
makes sidelobes, wings from the ends of the spread, and a ridge along which velocity trades against depth.
A scan carries a sample of its traces' positions, from which all of these are predicted.
"""

from __future__ import annotations

import json
from dataclasses import dataclass

import numpy as np
from scipy.special import dawsn

from daskseis.beamforming.frame import Frame

_SAMPLED_TRACES, _SAMPLED_SHOTS = 192, 4
_HALF_ENVELOPE = 1.1
"""pi f t at which the envelope of a Ricker wavelet is half its peak."""


def _spaced(count: int, wanted: int) -> np.ndarray:
    """Indices spread over `count` by the golden ratio, which no regular spread resonates with."""
    if count <= wanted:
        return np.arange(count)
    return ((np.arange(wanted) + np.arange(wanted) * 0.6180339887 % 1) * count / wanted).astype(int)


def _analytic_ricker(u: np.ndarray) -> np.ndarray:
    return (1 - 2 * u**2) * np.exp(-(u**2)) + 2j / np.sqrt(np.pi) * (u + (1 - 2 * u**2) * dawsn(u))


@dataclass(frozen=True)
class Spread:
    """Traces (trace, 7) as in `Frame`, in groups that were each summed into one beam."""

    groups: list[np.ndarray]
    origin: np.ndarray
    aperture: float
    end: float
    """The time of the last sample."""

    @classmethod
    def sample(cls, frame: Frame, coherent: bool, aperture: float, end: float) -> Spread:
        """A couple of hundred of the frame's live traces."""
        live = frame.receivers[..., 3] > 0
        if coherent:
            used = np.flatnonzero(live)
            groups = [frame.traces(*np.divmod(used[_spaced(used.size, _SAMPLED_TRACES)], live.shape[1]))]
        else:
            shots = np.flatnonzero(live.any(axis=1))
            groups = [frame.traces(shot)[live[shot]] for shot in shots[_spaced(shots.size, _SAMPLED_SHOTS)]]
            groups = [group[_spaced(len(group), _SAMPLED_TRACES // len(groups))] for group in groups]
        return cls(groups, frame.origin, aperture, end)

    def to_text(self) -> str:
        """JSON, which every store can keep as an attribute."""
        groups = ",".join(
            f"[{','.join(['%.6g'] * each.size)}]" % tuple(each.ravel().tolist()) for each in self.groups
        )
        aperture = self.aperture if np.isfinite(self.aperture) else None
        fields = json.dumps({"origin": self.origin.tolist(), "aperture": aperture, "end": self.end})
        return f'{fields[:-1]}, "traces": [{groups}]}}'

    @classmethod
    def from_text(cls, text: str) -> Spread:
        """The reverse of `to_text`."""
        fields = json.loads(text)
        groups = [np.reshape(group, (-1, 7)) for group in fields["traces"]]
        return cls(groups, np.array(fields["origin"]), fields["aperture"] or np.inf, fields["end"])

    def _curves(self, traces: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Travel times and weights (point, trace) for points given as x, y, z and velocity."""
        local = points[:, np.newaxis, :3] - self.origin
        path = np.linalg.norm(local - traces[:, :3], axis=-1) + np.linalg.norm(
            local - traces[:, 3:6], axis=-1
        )
        inside = np.linalg.norm(local[..., :2] - traces[:, 3:5], axis=-1) <= self.aperture
        return path / points[:, 3:], inside * traces[:, 6]

    def leak(self, target: np.ndarray, widths: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The largest share of the target's beam amplitude that may appear at each point.

        `widths` (x, y, z) of the target give the length of its wavelet. A Ricker wavelet of that length
        predicts the leak; since the true wavelet differs, the prediction has a margin, and is never far below
        what the envelopes would give if nothing cancelled.
        """
        steps = np.hstack([np.diag(np.nan_to_num(widths) / 2), np.zeros((3, 1))])
        around = np.vstack([target, target + steps, target - steps])
        times = self._curves(np.vstack(self.groups), around)[0]
        delays = (times[1:4] - times[4:]) / 2
        # Along the axis that delays all traces most alike, the beam's width is the wavelet's own.
        alike = np.abs(delays.mean(axis=1)) / (np.abs(delays).mean(axis=1) + 1e-300)
        half = np.abs(delays[alike.argmax()]).mean()
        if half == 0:
            return np.zeros(len(points))
        powers = []
        for traces in self.groups:
            times, weights = self._curves(traces, np.vstack([target, points]))
            lags = (times[1:] - times[0]) * _HALF_ENVELOPE / half
            wavelets, envelopes = _analytic_ricker(lags), np.abs(_analytic_ricker(lags / 1.5))
            # How the echo fades along the spread is unknown: take the worse of not at all and steeply.
            fading = (times[0].min() / np.maximum(times[0], 1e-300)) ** np.array([[0], [3]]) * (
                times[0] <= self.end
            )
            own = fading @ weights[0] / max(weights[0].sum(), 1e-30)
            scale = 1 / np.maximum(weights[1:].sum(axis=1, keepdims=True) * own, 1e-30)
            coherent, incoherent = (
                np.abs((weights[1:] * wavelets) @ fading.T),
                (weights[1:] * envelopes) @ fading.T,
            )
            powers.append((np.maximum(1.5 * coherent, 0.5 * incoherent) * scale * (own > 0)).max(axis=1) ** 2)
        return np.sqrt(np.mean(powers, axis=0))
