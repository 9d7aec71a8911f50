"""Small surveys whose events have closed forms."""

import numpy as np
import xarray as xr

import daskseis as ds


def ricker(lag, frequency=25):
    square = (np.pi * frequency * lag) ** 2
    return (1 - 2 * square) * np.exp(-square)


def records(sources, receivers, paths, *, dt=0.004, count=200, t0=0.0, frequency=25):
    """Unit wavelets at each of `paths`(source, receiver) seconds. Stations are complex, x + iz."""
    sources = np.asarray(sources, complex)
    receivers = np.broadcast_to(np.asarray(receivers, complex), (sources.size, np.shape(receivers)[-1]))
    time = t0 + dt * np.arange(count)
    data = sum(ricker(time - path(sources[:, None], receivers)[..., None], frequency) for path in paths)
    ends = {"source_x": sources.real, "source_z": sources.imag}
    return ds.from_arrays(data, dt=dt, t0=t0, **ends, receiver_x=receivers.real, receiver_z=receivers.imag)


def plane(point, dip, velocity):
    """Reflection times from a plane through `point`, by the source's mirror image."""
    along = np.exp(1j * np.radians(dip))
    return lambda s, r: np.abs(point + along * np.conj((s - point) / along) - r) / velocity


def hyperbola(time, velocity):
    return lambda s, r: np.hypot(time, np.abs(s - r) / velocity)


def rolling(paths, shots=30, channels=24, interval=20.0, **sampling):
    sources = interval * np.arange(shots)
    return records(sources, sources[:, None] + interval * np.arange(1, channels + 1), paths, **sampling)


def noise(survey, seed=0):
    return survey.copy(data=np.random.default_rng(seed).standard_normal(survey.shape, np.float32))


def on_map(survey, angle=0.6, east=512_345.0, north=6_998_765.0):
    """The survey turned and moved to map coordinates."""
    moved = {}
    for end in ("source", "receiver"):
        place = (survey[f"{end}_x"] + 1j * survey[f"{end}_y"]).variable * np.exp(1j * angle)
        moved |= {f"{end}_x": place.real + east, f"{end}_y": place.imag + north}
    return survey.assign_coords(moved)


def gradient_model(x, z):
    """The velocity under gradient-line."""
    return 1800 + 0.15 * xr.DataArray(x, coords={"x": x}) + 0.6 * xr.DataArray(z, coords={"z": z})


def peak_depth(image, near, within=40):
    """The depth of the largest value near a depth, between samples."""
    fine = image.interp(z=near + np.arange(-within, within, 0.25), method="cubic")
    return fine.idxmax("z")
