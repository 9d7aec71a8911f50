"""First arrivals, and how the trace at a virtual source is prepared."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.fft
import xarray as xr

from daskseis import arguments
from daskseis.conditioning.traces import live_in_order, per_trace
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.interferometry.kernels import correlation
from daskseis.labels import step
from daskseis.survey import DIMS, sampling, usable

GATES = ("direct", "direct+coda", "coda")


@step
def first_arrivals(survey: xr.DataArray) -> xr.DataArray:
    """Pick the onset of the first arrival on each trace, in seconds; NaN for dead and silent traces.

    The trace is split where a quiet and a loud part fit best (Akaike's criterion; Maeda 1985), and the quiet
    part is searched again for a weaker, earlier arrival. These are the picks that gates follow by default.
    Traces are picked one by one, so band-pass noisy ones first, and look at the result.

    Examples
    --------
    >>> import daskseis as ds
    >>> time = np.arange(200) * 0.001
    >>> arrival = np.where(time >= 0.06, np.cos(300 * (time - 0.06)), 0)
    >>> first_arrivals(ds.from_arrays([arrival], dt=0.001, source_x=0, receiver_x=90)).item()
    0.06
    """
    t0, dt = sampling(survey)
    live = live_in_order(survey)
    data = blocks.map_blocks(
        _pick,
        live.dims,
        survey.transpose(*live.dims, "time"),
        live,
        name="first_arrivals",
        dtype=float,
        t0=t0,
        dt=dt,
    )
    coords = {name: c for name, c in survey.coords.variables.items() if "time" not in c.dims}
    return xr.DataArray(
        data, coords, live.dims, "first_arrival", {"long_name": "first arrival", "units": "s"}
    )


def _pick(block: np.ndarray, flags: np.ndarray, *, t0: float, dt: float) -> np.ndarray:
    samples, live = usable(block, np.asarray(flags))
    return t0 + dt * correlation.onsets(samples.reshape(-1, samples.shape[-1]), round(-t0 / dt)).reshape(
        live.shape
    )


@dataclass(frozen=True)
class Correlator:
    """The choices that `virtual_sources` and `correlation_gather` share, in samples."""

    lags: int
    """How many lags there are from zero up."""
    length: int
    """Of the Fourier transform, which is long enough that no kept lag wraps round."""
    gate: str | None
    gate_length: float | None
    water_level: float | None
    """None for correlation."""
    shot_sample: int

    @classmethod
    def of(
        cls,
        survey: xr.DataArray,
        max_lag: float,
        gate: str | None,
        gate_length: float | None,
        method: str,
        water_level: float,
    ) -> Correlator:
        """Check the arguments against the survey."""
        t0, dt = sampling(survey)
        count = survey.sizes["time"]
        arguments.choice("gate", gate, (*GATES, None))
        arguments.choice("method", method, ("correlation", "deconvolution"))
        lags = int(arguments.positive("max_lag", max_lag) / dt + 1e-6) + 1
        if not 2 <= lags <= 2 * count:
            raise DaskseisError(
                f"max_lag is {max_lag:g} s, but the records are {count * dt:g} s long and sampled every "
                f"{dt:g} s. Give a lag between those two, in seconds."
            )
        if gate_length is not None:
            if gate is None:
                raise DaskseisError("gate_length has no effect without a gate. Choose one with gate=.")
            if not dt <= arguments.positive("gate_length", gate_length) <= count * dt:
                raise DaskseisError(
                    f"gate_length must be from {dt:g} to {count * dt:g} s, not {gate_length:g}."
                )
            gate_length /= dt
        # An inverse filter is long, and its result should not depend on max_lag.
        least = count + (lags - 1 if method == "correlation" else max(count, lags))
        damping = None if method == "correlation" else arguments.positive("water_level", water_level)
        length = 2 * scipy.fft.next_fast_len((least + 1) // 2, real=True)
        return cls(lags, length, gate, gate_length, damping, round(-t0 / dt))

    def source_traces(self, rows: np.ndarray, arrivals: np.ndarray | None) -> np.ndarray:
        """Live (trace, time) rows after the gate."""
        if self.gate is None:
            return rows
        arrivals = np.full(len(rows), np.nan) if arrivals is None else arrivals.copy()
        if (unpicked := ~np.isfinite(arrivals)).any():
            arrivals[unpicked] = correlation.onsets(rows[unpicked], self.shot_sample)
        return correlation.gated(rows, arrivals, self.gate, self.gate_length)


def arrival_samples(
    survey: xr.DataArray, arrivals: xr.DataArray | None, gate: str | None
) -> xr.Variable | None:
    """Given first arrivals as sample numbers (shot, receiver)."""
    if arrivals is None:
        return None
    if gate is None:
        raise DaskseisError("arrivals has no effect without a gate. Choose one with gate=.")
    t0, dt = sampling(survey)
    samples = ((per_trace(survey, "arrivals", arrivals, finite=False) - t0) / dt).transpose(*DIMS[:2])
    live, count = survey["live"].values, survey.sizes["time"]
    if (
        not blocks.is_lazy(samples)
        and 2 * (samples.values[live] > count).sum() > np.isfinite(samples.values[live]).sum()
    ):
        raise DaskseisError(f"most arrivals lie after the record's end, {t0 + count * dt:g} s. Give seconds.")
    return samples
