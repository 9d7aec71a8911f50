"""Killing and reversing traces, and finding those that need it."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskseis import arguments
from daskseis.conditioning.kernels import screening
from daskseis.conditioning.spread import trace_dim
from daskseis.conditioning.traces import live_in_order, offsets, per_trace
from daskseis.errors import DaskseisError
from daskseis.graphs import blocks
from daskseis.labels import step
from daskseis.masks import MASKED, with_live
from daskseis.survey import map_traces, usable


@step
def kill(
    survey: xr.DataArray,
    where: ArrayLike | xr.DataArray | None = None,
    *,
    shot: ArrayLike | None = None,
    receiver: ArrayLike | None = None,
) -> xr.DataArray:
    """Make traces dead: their samples become zero, and ``live`` False.

    Parameters
    ----------
    survey
        A survey, gathers or a section.
    where
        True for each trace to kill, such as ``bad_traces(survey).bad``. If it is lazy, ``live`` cannot know
        the outcome yet. Those traces then become NaN, as with `xarray.DataArray.where`, which every method
        takes as dead. Those that count folds or weigh traces by their spacing then read the samples once
        more, so compute `where` first if it is cheap.
    shot, receiver
        Record and channel numbers. Given together, or with `where`, traces must match all of them.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> survey = ds.from_arrays(np.ones((2, 3, 10)), dt=0.001, source_x=[0, 9], receiver_x=[2, 4, 6])
    >>> ds.kill(survey, shot=2, receiver=[1, 3]).live.values
    array([[ True,  True,  True],
           [False,  True, False]])
    """
    chosen = _chosen(survey, where, shot, receiver)
    if blocks.is_lazy(chosen):
        return map_traces(_multiply, survey, chosen, name=f"{MASKED}_by_kill", factor=np.nan)
    live = live_in_order(survey) & ~chosen
    return map_traces(_copy, with_live(survey, live), name="kill")


@step
def reverse(
    survey: xr.DataArray,
    where: ArrayLike | xr.DataArray | None = None,
    *,
    shot: ArrayLike | None = None,
    receiver: ArrayLike | None = None,
) -> xr.DataArray:
    """Reverse the polarity of traces, chosen as in `kill`.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> survey = ds.from_arrays(np.ones((3, 2)), dt=0.001, source_x=0, receiver_x=[2, 4, 6])
    >>> ds.reverse(survey, receiver=2).values[0, :, 0]
    array([ 1., -1.,  1.], dtype=float32)
    """
    return map_traces(_multiply, survey, _chosen(survey, where, shot, receiver), name="reverse", factor=-1)


def _multiply(samples: np.ndarray, live: np.ndarray, chosen: np.ndarray, *, factor: float) -> np.ndarray:
    return samples * np.where(chosen, np.float32(factor), np.float32(1))[..., np.newaxis]


def _copy(samples: np.ndarray, live: np.ndarray) -> np.ndarray:
    return samples.copy()


def _chosen(
    survey: xr.DataArray,
    where: ArrayLike | xr.DataArray | None,
    shot: ArrayLike | None,
    receiver: ArrayLike | None,
) -> xr.Variable:
    if where is None and shot is None and receiver is None:
        raise DaskseisError("say which traces, with where=, shot= or receiver=.")
    if isinstance(where, xr.Dataset):
        raise DaskseisError(
            f"where must be one array, not a Dataset. Choose among {', '.join(map(str, where))}."
        )
    if (
        where is not None
        and (kind := (where if isinstance(where, xr.DataArray) else np.asarray(where)).dtype) != np.bool_
    ):
        raise DaskseisError(f"where must be True or False, not {kind}. Give numbers as shot= or receiver=.")
    chosen = per_trace(survey, "where", True if where is None else where) != 0
    for name, numbers in (("shot", shot), ("receiver", receiver)):
        if numbers is None:
            continue
        if name not in survey.coords:
            raise DaskseisError(f"the data has no {name} numbers. Choose traces with where=.")
        labels = blocks.in_memory(survey[name])
        wanted = arguments.numbers(name, numbers) if np.size(numbers) else np.empty(0)
        if (absent := np.setdiff1d(wanted, labels)).size:
            raise DaskseisError(
                f"there is no {name} {absent[0]:g}: the numbers run from {labels.min()} to {labels.max()}."
            )
        chosen = chosen & xr.Variable(survey[name].dims, np.isin(labels, wanted))
    return chosen


@step
def bad_traces(survey: xr.DataArray, *, threshold: float = 4) -> xr.Dataset:
    """Flag live traces that are unlike their neighbours. Nothing is changed: pass the flags to `kill`.

    Each trace is compared with the robust trend, against distance from the source, of its twelve nearest
    neighbours in the gather. So a fault must be in a minority there. Look at the flags before using them.

    Parameters
    ----------
    survey
        A survey, gathers or a section. Geometry helps, but is not needed.
    threshold
        How many times stronger or weaker than the trend a trace must be.

    Returns
    -------
    xarray.Dataset
        True or False for each trace, lazy if the survey is:

        - ``silent``: every sample is the same.
        - ``weak``, ``noisy``: the RMS is off by `threshold`. Noisy too is a mean frequency off by its square
          root, as with hum or hiss. The traces beside the source are exempt.
        - ``spiky``: the largest step between samples, over the RMS step, is high by that square root.
        - ``bad``: any of those four.
        - ``reversed``: it correlates negatively with its two neighbours, after allowing for moveout. The
          traces at the ends of a gather are not tested.

    Examples
    --------
    >>> import numpy as np
    >>> import daskseis as ds
    >>> data = np.random.default_rng(0).normal(size=(24, 500))
    >>> data[9] *= 10
    >>> survey = ds.from_arrays(data, dt=0.001, source_x=-10, receiver_x=np.arange(24))
    >>> flags = ds.bad_traces(survey)
    >>> flags.receiver.values[flags.noisy[0]]
    array([10])
    >>> int(ds.kill(survey, flags.bad).live.sum())
    23
    """
    dim = trace_dim(survey, None, "bad_traces")
    if (threshold := arguments.number("threshold", threshold)) <= 1:
        raise DaskseisError(f"threshold is a ratio above 1, not {threshold:g}.")
    live = live_in_order(survey)
    order = (*(other for other in live.dims if other != dim), dim)
    try:
        distance = offsets(survey, "bad_traces")
    except DaskseisError:  # Unknown geometry.
        distance = xr.zeros_like(live, float)
    codes = blocks.map_blocks(
        _screen,
        order,
        survey.transpose(*order, "time"),
        live.transpose(*order),
        distance.transpose(*order),
        name="bad_traces",
        dtype=np.uint8,
        whole=[dim],
        threshold=threshold,
    )
    bits = {name: 1 << i for i, name in enumerate(screening.FAULTS)}
    bits["bad"] = sum(bits.values()) - bits["reversed"]
    flags = {
        name: xr.Variable(order, codes & bit != 0, {"long_name": f"trace is {name}", "units": "1"})
        for name, bit in bits.items()
    }
    coords = {name: c for name, c in survey.coords.variables.items() if "time" not in c.dims}
    return xr.Dataset(flags, coords).transpose(*live.dims)


def _screen(block: np.ndarray, flags: np.ndarray, distance: np.ndarray, *, threshold: float) -> np.ndarray:
    samples, live = usable(block, flags)
    codes = np.zeros(live.shape, np.uint8)
    for index in np.ndindex(live.shape[:-1]):
        used = live[index]
        faults = screening.faults(samples[index][used], distance[index][used], threshold)
        codes[index][used] = sum(fault.astype(np.uint8) << i for i, fault in enumerate(faults))
    return codes
