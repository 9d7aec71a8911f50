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
from daskseis.refraction.picking import picker
from daskseis.survey import DIMS, from_arrays, sampling, standard

GATES = ("direct", "direct+coda", "coda")


@step
def first_arrivals(
    survey: xr.DataArray,
    *,
    velocity_range: tuple[float, float] | None = None,
    zero_phase: bool | None = None,
) -> xr.DataArray:
    """The time of the first arrival on each trace, in seconds; NaN where there is none to pick.

    These are the picks of `first_breaks`, which describes the options and gives errors and reasons too. Here
    they are times on the record, for gates and mutes, so a trigger error is left in. Gathers, sections and
    surveys without geometry are accepted.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> late = np.maximum(np.arange(200) * 0.001 - 0.06, 0)
    >>> arrival = np.sin(300 * late) * np.exp(-50 * late)
    >>> round(ds.first_arrivals(ds.from_arrays([arrival], dt=0.001, source_x=0, receiver_x=90)).item(), 3)
    0.06
    """
    t0, dt = sampling(survey)
    live = live_in_order(survey)
    if set(live.dims) <= set(DIMS):
        records = standard(survey)
    else:  # Each gather is picked as a shot would be.
        samples = survey.transpose(*live.dims, "time").data
        width = live.shape[-1] if live.ndim > 1 else 1
        offset = xr.Variable((), np.nan) if "offset" not in survey.coords else survey["offset"].variable
        receiver_x = blocks.in_memory(offset.set_dims(live.sizes).transpose(*live.dims)).reshape(-1, width)
        records = from_arrays(
            samples.reshape(-1, width, samples.shape[-1]), dt=dt, t0=t0, source_x=0, receiver_x=receiver_x
        )
        records = standard(records.assign_coords(live=(DIMS[:2], live.values.reshape(-1, width))))
    picks = picker.pick(records, velocity_range, zero_phase)
    times = (picks["picked"] + picks["trigger_error"]).data.reshape(live.shape)
    coords = {name: c for name, c in survey.coords.variables.items() if "time" not in c.dims}
    return xr.DataArray(
        times, coords, live.dims, "first_arrival", {"long_name": "first arrival", "units": "s"}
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
        # A gate has to open somewhere, so on a trace without a pick it does so where the trace gets loud.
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
