"""Raw records over a cover of changing thickness, from delay times, and their true statics."""

import numpy as np

import daskseis as ds
from tests.refraction.records import damped_sine, ricker


def scene(
    seed=0,
    *,
    shots=6,
    areal=False,
    rolling=False,
    cover=20,
    relief=0,
    gradient=0,
    burial=0,
    zero_phase=False,
    noise=0.02,
    bad=0,
    top=1200,
    rock=5000,
):
    """A survey at 50 Hz, its first-arrival times, and the statics that replace its cover."""
    rng = np.random.default_rng(seed)
    waves = rng.uniform(1 / 900, 1 / 200, (2, 3, 1, 1)), rng.uniform(0, 7, (3, 3, 1, 1))

    def smooth(k, x, y):
        across = x * np.cos(waves[1][2]) + y * np.sin(waves[1][2]) if areal else x
        return np.sin(2 * np.pi * waves[0][k] * across + waves[1][k]).sum(axis=0) / 3

    if areal:
        gx, gy = (
            each.reshape(1, -1) for each in np.meshgrid(np.arange(0, 480, 20.0), np.arange(0, 400, 80.0))
        )
        sx, sy = rng.uniform(0, 460, (shots, 1)), rng.uniform(0, 320, (shots, 1))
    else:
        sx, gx = 10 * np.linspace(4, 75, shots).round()[:, None] + 5, np.arange(0, 800, 10.0)[None]
        gx = sx + 15 + gx[:, :48] if rolling else gx
        sy, gy = 0 * sx, 0 * gx
    sz, gz = burial - relief * smooth(1, sx, sy), -relief * smooth(1, gx, gy)
    under_shot = np.maximum(cover * (1 + 0.7 * smooth(0, sx, sy)) - burial, 0)
    under_geophone = cover * (1 + 0.7 * smooth(0, gx, gy))
    level = np.hypot(gx - sx, gy - sy)
    way = np.hypot(level, gz + under_geophone - sz - under_shot)
    in_rock = 2 / gradient * np.arcsinh(gradient * way / (2 * rock)) if gradient else way / rock
    head = in_rock + (under_shot + under_geophone) * np.sqrt(1 / top**2 - 1 / rock**2)
    direct = np.where(under_shot > 0, np.hypot(level, gz - sz) / top, np.inf)
    time, wavelet = np.arange(300) * 0.002, ricker if zero_phase else damped_sine
    events = (head, 50, 1 / (1 + level / 200)), (np.minimum(direct, 9), 50, 2 / (1 + level / 50))
    events += ((0.02 + level / (0.45 * top), 20, 10 / np.sqrt(1 + level / 50)),)
    data = sum(size[..., None] * wavelet(f * (time - at[..., None])) for at, f, size in events)
    data += noise * rng.normal(size=data.shape)
    spoiled = np.argwhere(rng.random(level.shape) < bad)
    for k, at in enumerate(map(tuple, spoiled)):
        kinds = 0, rng.normal(size=time.size), -data[at], data[at] + 30 * (rng.random(time.size) < 0.01)
        data[at] = kinds[k % 4]
    survey = ds.from_arrays(
        data,
        dt=0.002,
        **{f"source_{axis}": each[:, 0] for axis, each in zip("xyz", (sx, sy, sz), strict=True)},
        **{f"receiver_{axis}": each + 0 * level for axis, each in zip("xyz", (gx, gy, gz), strict=True)},
    )
    return survey, np.minimum(head, direct), -(under_shot + under_geophone) * (1 / top - 1 / rock)
