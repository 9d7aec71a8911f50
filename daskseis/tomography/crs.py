"""The common-reflection-surface stack."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import xarray as xr

from daskseis import arguments, masks, survey
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.imaging.gathers import GATHER_DIMS, per_trace, section_coords, standard_gathers
from daskseis.kernels import signals
from daskseis.labels import step, steps
from daskseis.tomography.kernels import crs_search

Aperture = float | dict[float, float] | None

_LABELS = {
    "stack": ("CRS stack", "1"),
    "coherence": ("coherence", "1"),
    "angle": ("emergence angle", "degrees"),
    "r_nip": ("NIP-wave radius", "m"),
    "k_n": ("normal-wave curvature", "1/m"),
    "fitted_offset": ("offset at which the moveout fits best", "m"),
    "traces": ("effective traces in the aperture", "1"),
    "frequency": ("dominant frequency that the search used", "Hz"),
}
# The default midpoint aperture holds at least this many bins on each side, and the second at most.
_FEWEST_BINS, _MOST_BINS = 6, 32
_PROBES = 6
# Stacking velocities are searched from this share of v0, for a slow layer, up to this multiple of that.
_SLOWEST, _VELOCITY_SPAN = 0.7, 20
# Offsets up to this many v0 t, which is 50 degrees of incidence, keep close to a hyperbola.
_OFFSET_REACH = 1.2
# With less than these shares of the traces inside the aperture, v0 is wrong or doubtful.
_NEARLY_NONE, _FEW = 0.05, 0.3


@step
def crs_stack(
    gathers: xr.DataArray,
    *,
    v0: float,
    midpoint_aperture: Aperture = None,
    offset_aperture: Aperture = None,
    min_velocity: float | None = None,
    max_angle: float = 65,
    frequency: float | None = None,
    diffractions: bool = False,
) -> xr.Dataset:
    r"""Stack over the common reflection surface of highest semblance at each sample; no velocities needed.

    To second order in the midpoint shift $m$ and the half offset $h$, an event that emerges at the angle $a$
    has the time

    $$t^2 = \left(t_0 + \frac{2 m \sin a}{v_0}\right)^2
    + \frac{2 t_0 \cos^2 a}{v_0} \left(k_\text{N}\,m^2 + \frac{h^2}{r_\text{NIP}}\right)$$

    (Jäger, Mann, Höcht and Hubral 2001). Its non-hyperbolic form is used (Fomel and Kazinnik 2013), which
    has the same attributes and is exact for planes and for point diffractors in a uniform medium. The
    attributes are searched one at a time, then refined together. Where no event stands out of the noise
    they are interpolated in time, so that the search does not stack noise into false events. The stack
    fades out where the aperture holds only a few far offsets, which cannot fix t0.

    Parameters
    ----------
    gathers
        From `cmp_gathers`, without NMO, on a flat datum, with direct waves and ground roll removed.
    v0
        Velocity near the surface, m/s. It scales the attributes and the default apertures.
    midpoint_aperture, offset_aperture
        The largest midpoint shift, and the largest offset, in metres: a number, or ``{time: metres}``, which
        is interpolated. The outer quarter is tapered. The defaults are ``v0 sqrt(time / frequency) / 2``
        (a Fresnel zone, kept between 6 and 32 bins) and ``1.2 v0 time``.
    min_velocity
        The lowest stacking velocity to search; 0.7 `v0` by default. Raise it to pass over slow multiples.
    max_angle
        The steepest emergence angle to search, in degrees.
    frequency
        The dominant frequency in Hz, which sets the semblance window (two periods, tapered) and the band
        in which it is measured (up to three times this). By default it is measured on a few gathers.
    diffractions
        Keep in ``stack`` only events whose two radii are nearly equal: all of those with ``k_n r_nip``
        from 0.75 to 1.25, and none outside 0.5 to 1.5. `as_survey` hands the result to `beam_power`.

    Returns
    -------
    xarray.Dataset
        On (cmp, time): ``stack``; ``coherence`` (semblance); ``angle`` (degrees, positive where time grows
        with cmp); ``r_nip`` (m) and ``k_n`` (1/m, positive on a dome); and, for `pick_events`, ``traces``
        (how many were stacked), ``fitted_offset`` (where the fitted moveout has the true one's slope) and
        ``frequency``. Write ``crs["stack"]``, since ``crs.stack`` is a method of xarray.

    Examples
    --------
    >>> import daskseis as ds
    >>> shots, offsets = range(0, 600, 20), range(20, 500, 20)
    >>> empty = ds.modelling.acquisition(source_x=shots, offset=offsets, dt=0.004, duration=0.6)
    >>> line = ds.modelling.reflection(empty, z=400, velocity=2000, wavelet=25)
    >>> crs = ds.crs_stack(ds.cmp_gathers(line, bin_size=20), v0=2000)
    >>> round(float(crs.r_nip.sel(cmp=400, time=0.4, method="nearest")), -1)  # The reflector's depth.
    400.0
    """
    v0 = arguments.positive("v0", v0)
    slowest = _SLOWEST * v0 if min_velocity is None else arguments.positive("min_velocity", min_velocity)
    if not arguments.positive("max_angle", max_angle) < 90:
        raise DaskseisError(f"max_angle must be below 90 degrees, not {max_angle}.")
    gathers, live, offset, midpoint = _checked(gathers)
    if min_velocity is not None:
        arguments.velocities("min_velocity", slowest, gathers)
    time, centres = gathers["time"].values.astype(np.float64), gathers["cmp"].values.astype(np.float64)
    order = np.argsort(centres)
    spacing = float(np.median(np.diff(centres[order])))

    given = _aperture("midpoint_aperture", midpoint_aperture, gathers)
    if given is not None and given.max() <= spacing:
        raise DaskseisError(
            f"midpoint_aperture = {given.max():g} m does not reach the next bin, {spacing:g} m away, so no "
            "dip can be found. Make it several bins."
        )
    longest = _aperture("offset_aperture", offset_aperture, gathers)
    longest = _OFFSET_REACH * v0 * np.maximum(time, 1e-6 * time[-1]) if longest is None else longest
    _check_offsets(offset[live], longest.max(), v0)
    arguments.velocities("v0", v0, gathers)
    reach = _MOST_BINS * spacing if given is None else given.max()
    halo = reach + 2 * np.abs(midpoint - centres[:, np.newaxis])[live].max()
    members, wanted, lengths = _overlapping(centres[order], halo, gathers.nbytes / centres.size)
    members = order[members]

    samples = gathers.variable[members]
    fields = blocks.map_blocks(
        _stack_block,
        ("field", "cmp", "time"),
        samples,
        *(xr.Variable(GATHER_DIMS[:2], values[members]) for values in (live, offset, midpoint)),
        xr.Variable("cmp", centres[members]),
        xr.Variable("cmp", wanted),
        _period(gathers, live, order, frequency),
        name="crs_stack",
        whole=("time",),
        sizes={"field": len(_LABELS)},
        chunks={"cmp": lengths},
        time=time,
        reach=given,
        half_limit=longest / 2,
        spacing=spacing,
        v0=v0,
        limits=crs_search.Limits(
            2 * np.sin(np.radians(max_angle)) / v0, 4 / (_VELOCITY_SPAN * slowest) ** 2, 4 / slowest**2
        ),
        diffractions=bool(diffractions),
    )
    fields = _without_halos(fields, wanted, lengths)
    fields = fields if (np.diff(order) > 0).all() else fields[:, np.argsort(order)]
    labels = _LABELS | {"stack": (_LABELS["stack"][0], gathers.attrs.get("units", "1"))}
    variables = {
        name: (("cmp", "time"), fields[number], {"long_name": long_name, "units": units})
        for number, (name, (long_name, units)) in enumerate(labels.items())
    }
    coords = {name: (c.dims, blocks.in_memory(c), c.attrs) for name, c in section_coords(gathers).items()}
    return xr.Dataset(variables, coords, {"v0": v0, "min_velocity": slowest, "max_angle": float(max_angle)})


def _checked(gathers: xr.DataArray) -> tuple[xr.DataArray, np.ndarray, np.ndarray, np.ndarray]:
    """The gathers in standard order, and each trace's liveness, offset and midpoint."""
    gathers = masks.settled(standard_gathers(gathers, "crs_stack"))
    _, dt = survey.sampling(gathers)
    corrections = [given for name, given in steps(gathers) if name == "nmo"]
    if corrections and "inverse=True" not in corrections[-1]:
        raise DaskseisError("these gathers have been through nmo. crs_stack needs them with their moveout.")
    if gathers.sizes["cmp"] < 3:
        raise DaskseisError(
            f"crs_stack needs three midpoints or more to find dips, not {gathers.sizes['cmp']}."
        )
    if gathers["time"].values[-1] < 2 * dt:
        raise DaskseisError("the gathers hold no samples after the shot. Check their time axis.")
    arguments.axis("cmp", gathers["cmp"].values)
    midpoint = per_trace(gathers, "midpoint" if "midpoint" in gathers.coords else "cmp").astype(np.float64)
    live = gathers["live"].values & np.isfinite(midpoint)
    if not live.any():
        raise DaskseisError("crs_stack needs live traces, but every trace is dead.")
    return gathers, live, np.abs(gathers["offset"].values), midpoint


def _check_offsets(offsets: np.ndarray, aperture: float, v0: float) -> None:
    if np.ptp(offsets) <= 1e-3 * offsets.max():
        raise DaskseisError(
            f"crs_stack needs a range of offsets to measure moveout, but all are {offsets.max():g} m. "
            "Use shot records, not a stacked or common-offset section."
        )
    if np.mean(offsets < aperture) < _NEARLY_NONE:
        raise DaskseisError(
            f"the offset aperture ends at {aperture:.3g} m, short of nearly all offsets ({offsets.min():g} "
            f"to {offsets.max():g} m). Check that v0 = {v0:g} is in m/s, or pass a larger offset_aperture."
        )
    if np.mean(offsets < aperture) < _FEW:
        warn(f"most offsets lie beyond the aperture of {aperture:.3g} m. Check v0, or set offset_aperture.")


def _aperture(name: str, value: Aperture, gathers: xr.DataArray) -> np.ndarray | None:
    time = gathers["time"].values.astype(np.float64)
    if value is None:
        return None
    if not isinstance(value, dict):
        return np.full(time.size, arguments.positive(name, value))
    times = arguments.times(f"a time in {name}", arguments.axis(f"the times of {name}", list(value)), gathers)
    metres = np.array([arguments.positive(name, each) for each in value.values()])
    return np.interp(time, np.sort(times), metres[np.argsort(times)])


def _overlapping(
    centres: np.ndarray, halo: float, size: float
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Blocks of rising midpoints, each with its halo, end to end: indices, which are no halo, and lengths."""
    depth = int(np.max(np.arange(centres.size) - np.searchsorted(centres, centres - halo)))
    # The search holds a block about twelve times over, finely sampled.
    length = np.clip(blocks.block_bytes() / size - 2 * depth, max(depth // 2, 4), max(2 * depth, 32))
    ends = np.cumsum([0, *blocks.even_chunks(centres.size, length)])
    members, wanted = [], []
    for start, stop in itertools.pairwise(ends):
        members.append(
            np.arange(*np.searchsorted(centres, [centres[start] - halo, centres[stop - 1] + halo]))
        )
        wanted.append((members[-1] >= start) & (members[-1] < stop))
    return np.concatenate(members), np.concatenate(wanted), tuple(map(len, members))


def _without_halos(fields: Any, wanted: np.ndarray, lengths: tuple[int, ...]) -> Any:
    """Slices, unlike an index array, leave each chunk of the result depending on one search."""
    rows = np.split(np.arange(wanted.size), np.cumsum(lengths)[:-1])
    cores = (each[wanted[each]] for each in rows)
    return np.concatenate([fields[:, core[0] : core[-1] + 1] for core in cores], axis=1)


def _period(
    gathers: xr.DataArray, live: np.ndarray, order: np.ndarray, frequency: float | None
) -> xr.Variable:
    """The dominant period in samples: one value for the line, and lazy if it must be measured."""
    _, dt = survey.sampling(gathers)
    if frequency is not None:
        period = 1 / (arguments.positive("frequency", frequency) * dt)
        if not 2 < period < gathers.sizes["time"]:
            raise DaskseisError(
                f"frequency must lie between {1 / (gathers.sizes['time'] * dt):.3g} and {0.5 / dt:.3g} Hz "
                f"for this record, not {frequency}."
            )
        return xr.Variable((), period)
    fold = live.sum(axis=1)[order]
    full = order[fold >= 0.5 * fold.max()]
    probes = np.unique(full[((np.arange(_PROBES) + 0.5) * full.size / _PROBES).astype(int)])
    flags = xr.Variable(GATHER_DIMS[:2], live[probes])
    return xr.Variable(
        (),
        blocks.map_blocks(
            _measure_period, (), gathers.variable[probes], flags, name="crs_period", dtype=float
        ),
    )


def _measure_period(samples: np.ndarray, flags: np.ndarray) -> np.ndarray:
    samples, live = survey.usable(samples, flags)
    return np.asarray(round(signals.dominant_period(samples[live]), 2))


def _stack_block(
    samples: np.ndarray,
    flags: np.ndarray,
    offset: np.ndarray,
    midpoint: np.ndarray,
    centres: np.ndarray,
    wanted: np.ndarray,
    period: np.ndarray,
    *,
    time: np.ndarray,
    reach: np.ndarray | None,
    spacing: float,
    v0: float,
    diffractions: bool,
    **search: Any,
) -> np.ndarray:
    samples, live = survey.usable(samples, flags)
    live = live & samples.any(axis=-1)
    t0 = np.maximum(time, 0)
    if reach is None:
        fresnel = v0 / 2 * np.sqrt(t0 * float(period) * (time[1] - time[0]))
        reach = np.clip(fresnel, _FEWEST_BINS * spacing, _MOST_BINS * spacing)
    stack, coherence, slope, bend, moveout, fitted_offset, traces = crs_search.search(
        samples[live],
        np.nonzero(live)[0],
        midpoint[live],
        offset[live] / 2,
        centres,
        wanted,
        time=time,
        period=float(period),
        reach=reach,
        spacing=spacing,
        v0=v0,
        **search,
    )
    sine = np.clip(slope * v0 / 2, -1, 1)
    r_nip = np.divide(2 * t0 * (1 - sine**2), v0 * moveout, out=np.zeros(stack.shape), where=moveout > 0)
    k_n = np.divide(bend, moveout * r_nip, out=np.zeros(stack.shape), where=r_nip > 0)
    if diffractions:
        stack = stack * np.sin(np.pi / 2 * np.clip(2 - 4 * np.abs(k_n * r_nip - 1), 0, 1)) ** 2
    angle, frequency = np.degrees(np.arcsin(sine)), np.full(stack.shape, 1 / (period * (time[1] - time[0])))
    return np.array([stack, coherence, angle, r_nip, k_n, fitted_offset, traces, frequency], np.float32)
