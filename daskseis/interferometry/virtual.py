"""Virtual sources: receivers turned into sources by correlation."""

from __future__ import annotations

import numpy as np
import scipy.fft
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments, masks
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.interferometry.gates import Correlator, arrival_samples
from daskseis.interferometry.kernels import correlation
from daskseis.interferometry.pairs import sum_over_shots
from daskseis.interferometry.stations import find_stations, shot_weights
from daskseis.labels import step
from daskseis.lines import LINE
from daskseis.survey import DIMS, RECEIVER, SOURCE, assemble, remember_line, sampling, standard, usable

# The usual 1% of damping in a spectral division.
_WATER_LEVEL = 0.01


@step
def virtual_sources(
    survey: xr.DataArray,
    *,
    max_lag: float,
    gate: str | None = None,
    arrivals: xr.DataArray | None = None,
    gate_length: float | None = None,
    taper: float = 0,
    deeper_only: bool = False,
    method: str = "correlation",
    water_level: float = _WATER_LEVEL,
    sources: ArrayLike | None = None,
    tolerance: float | None = None,
    taper_fraction: float | None = None,
) -> xr.DataArray:
    """Turn each receiver into a source, by correlating it with the others and summing over the shots.

    The trace from virtual source A to receiver B is (Foley 2017)::

        v[A, B](lag) = sum over shots s of  w[s] * sum over t of  gate(u[s, A])(t) * u[s, B](t + lag)

    Correlation cancels the path from the shot to A, whatever the ground along it. Only events for which a
    shot lies on the ray through A come out right; `stationary_phase` shows which those are.

    Parameters
    ----------
    survey
        Records on a fixed spread. If it moves, receivers are matched by position and numbered from 1 along
        the line or down the hole; where they cannot be matched, the survey is refused.
    max_lag
        The length of the virtual records, in seconds.
    gate
        What is kept of the trace at A: its ``"direct"`` wave, the ``"coda"`` after that, ``"direct+coda"``,
        or everything (None).
    arrivals
        The first arrival on each trace in seconds, for the gate. On traces without one, the gate opens where
        the trace first gets loud; `first_arrivals` is more careful.
    gate_length
        How long the direct wave lasts, in seconds; by default two of the trace's dominant periods. Its gate
        opens half of that before the arrival, so picks may mark a wavelet's onset or its centre. Each edge
        tapers over a further quarter.
    taper_fraction, taper
        Two names for the share of the source line, at each end, over which w falls to zero; 0.1 to 0.2 is
        usual. It weakens the false events that the ends of the line leave.
    deeper_only
        Kill the receivers above each virtual source. Surface shots cannot light a steep target for those.
    method, water_level
        ``"deconvolution"`` also divides each shot by ``|A|^2 + water_level * mean(|A|^2)`` at each frequency,
        where A is the gated spectrum. That removes the source's wavelet and strength.
    sources
        Numbers of the receivers to turn into sources. The default is all.
    tolerance
        Receivers within this many metres are one station. The default is a tenth of their spacing.

    Returns
    -------
    xarray.DataArray
        A survey with one shot per receiver, numbered as that receiver, and times from 0 to `max_lag`. A pair
        that no shot recorded together is dead.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> data = np.zeros((1, 2, 100))
    >>> data[0, 0, 40] = data[0, 1, 65] = 1
    >>> survey = ds.from_arrays(data, dt=0.002, source_x=0, receiver_x=0, receiver_z=[200, 300])
    >>> virtual = ds.virtual_sources(survey, max_lag=0.1)
    >>> virtual.source_z.values, virtual.sel(shot=1, receiver=2).idxmax().item()
    (array([200., 300.]), 0.05)
    """
    taper = arguments.either(("taper", taper), ("taper_fraction", taper_fraction), 0)
    survey = masks.settled(standard(survey)) if taper else standard(survey)  # It runs over the live shots.
    correlator = Correlator.of(survey, max_lag, gate, gate_length, method, water_level)
    stations = find_stations(survey, tolerance, "virtual_sources")
    count = stations.numbers.size
    if count < 2:
        raise DaskseisError("virtual_sources correlates receivers with each other, but there is only one.")
    chosen = np.arange(count) if sources is None else np.sort(stations.find("sources", sources))
    weights = shot_weights(survey, taper)
    index = np.where(weights[:, np.newaxis] > 0, stations.index, -1)

    present = np.zeros((len(index), count), np.float32)
    present[(index >= 0).nonzero()[0], index[index >= 0]] = 1
    live = present[:, chosen].T @ present > 0
    if deeper_only:
        depth = stations.positions[:, 2]
        if np.ptp(depth[present.any(axis=0)]) == 0:
            raise DaskseisError("deeper_only is for a borehole, but all the receivers are at one depth.")
        live &= depth >= depth[chosen, np.newaxis]

    data = sum_over_shots(
        survey, index, weights, arrival_samples(survey, arrivals, gate), chosen, live, correlator
    )
    result = assemble(
        data,
        time=sampling(survey)[1] * np.arange(correlator.lags),
        shot=stations.numbers[chosen],
        receiver=stations.numbers,
        live=live,
        **dict(zip(SOURCE, stations.positions[chosen].T, strict=True)),
        **dict(zip(RECEIVER, stations.positions.T[:, np.newaxis], strict=True)),
    )
    return remember_line(result, survey.attrs.get(LINE)).assign_attrs(
        long_name=method, units=_units(survey, method)
    )


@step
def correlation_gather(
    survey: xr.DataArray,
    virtual_source: int,
    receiver: int,
    *,
    max_lag: float,
    gate: str | None = None,
    arrivals: xr.DataArray | None = None,
    gate_length: float | None = None,
    taper: float = 0,
    method: str = "correlation",
    water_level: float = _WATER_LEVEL,
    tolerance: float | None = None,
    taper_fraction: float | None = None,
) -> xr.DataArray:
    """Each shot's correlation of two receivers, as (shot, lag), from ``-max_lag`` to `max_lag`.

    `virtual_source` and `receiver` are receiver numbers, and the other options are those of
    `virtual_sources`, whose trace is this gather's sum over shots. At positive lags, a wave reaches
    `receiver` after `virtual_source`. An event survives the sum where its curve is level (stationary).

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> data = np.zeros((1, 2, 100))
    >>> data[0, 0, 40] = data[0, 1, 65] = 1
    >>> survey = ds.from_arrays(data, dt=0.002, source_x=0, receiver_x=0, receiver_z=[200, 300])
    >>> ds.correlation_gather(survey, 2, 1, max_lag=0.1).idxmax("lag").item()
    -0.05
    """
    taper = arguments.either(("taper", taper), ("taper_fraction", taper_fraction), 0)
    survey = masks.settled(standard(survey)) if taper else standard(survey)  # It runs over the live shots.
    correlator = Correlator.of(survey, max_lag, gate, gate_length, method, water_level)
    stations = find_stations(survey, tolerance, "correlation_gather")
    pair = {"virtual_source": virtual_source, "receiver": receiver}
    found = [stations.find(name, arguments.number(name, number))[0] for name, number in pair.items()]
    at_source, at_receiver = (stations.index == station for station in found)
    live = at_source.any(axis=1) & at_receiver.any(axis=1)
    if not live.any():
        raise DaskseisError(f"no shot has live traces at both receivers, {virtual_source} and {receiver}.")

    channels = np.flatnonzero((at_source | at_receiver).any(axis=0))
    marks = [xr.Variable(DIMS[:2], at[:, channels]) for at in (at_source, at_receiver)]
    picks = arrival_samples(survey, arrivals, gate)
    lag = sampling(survey)[1] * np.arange(1 - correlator.lags, correlator.lags)
    data = blocks.map_blocks(
        _correlate_pair,
        ("shot", "lag"),
        survey.isel(receiver=channels),
        *marks,
        xr.Variable("shot", shot_weights(survey, taper)),
        *([] if picks is None else [picks.isel(receiver=channels)]),
        name="correlation_gather",
        sizes={"lag": lag.size},
        correlator=correlator,
    )
    coords = {name: c for name, c in survey.coords.variables.items() if c.dims == ("shot",)}
    numbers = dict(zip(pair, stations.numbers[found], strict=True))
    attrs = {"long_name": method, "units": _units(survey, method)}
    return xr.DataArray(
        data, {**coords, **numbers, "lag": lag, "live": ("shot", live)}, ("shot", "lag"), method, attrs
    )


def _correlate_pair(
    block: np.ndarray,
    at_source: np.ndarray,
    at_receiver: np.ndarray,
    weights: np.ndarray,
    arrivals: np.ndarray | None = None,
    *,
    correlator: Correlator,
) -> np.ndarray:
    a, b = ((np.arange(len(block)), at.argmax(axis=1)) for at in (at_source, at_receiver))
    source = correlator.source_traces(
        usable(block[a], at_source[a])[0], None if arrivals is None else arrivals[a]
    )
    receiver = usable(block[b], at_receiver[b])[0]
    factors = correlation.source_side(scipy.fft.rfft(source, correlator.length).T, correlator.water_level)
    product = factors.T * scipy.fft.rfft(receiver, correlator.length) * weights[:, np.newaxis]
    return scipy.fft.irfft(product, correlator.length)[:, np.arange(1 - correlator.lags, correlator.lags)]


def _units(survey: xr.DataArray, method: str) -> str:
    units = survey.attrs.get("units", "1")
    return "1" if method == "deconvolution" or units == "1" else f"({units})^2"
