"""Three sets of first arrivals that their publishers picked, as breaks. See docs/credits.md."""

import numpy as np
import xarray as xr


def as_breaks(sources, receivers, times, errors):
    """From one row a pick: (n, 3) places with z down, and seconds."""
    (shots, shot), (stations, station) = (
        np.unique(each, axis=0, return_inverse=True) for each in (sources, receivers)
    )
    picked, error = np.full((2, len(shots), len(stations)), np.nan)
    picked[shot, station], error[shot, station] = times, errors
    dims = ("shot", "receiver")
    coords = {"shot": 1 + np.arange(len(shots)), "receiver": 1 + np.arange(len(stations))}
    for k, axis in enumerate("xyz"):
        coords[f"source_{axis}"] = ("shot", shots[:, k])
        coords[f"receiver_{axis}"] = (dims, np.tile(stations[:, k], (len(shots), 1)))
    return xr.Dataset({"picked": (dims, picked), "error": (dims, error)}, coords)


def refraction_line(data):
    """Errors are half the width of the published bounds."""
    rows = np.loadtxt(data / "refraction-line/picks.dat")
    shots, receivers = (
        np.loadtxt(data / f"refraction-line/{name}.geo")[:, 1:] for name in ("shots", "receivers")
    )
    ends = shots[rows[:, 0].astype(int) - 1], receivers[rows[:, 1].astype(int) - 1]
    return as_breaks(*ends, rows[:, 2], (rows[:, 4] - rows[:, 3]) / 2)


def two_layer(data):
    """No errors were published, so all are 1 ms."""
    path = data / "refraction-two-layer/field_example_01.sgt"
    places = np.pad(np.loadtxt(path, skiprows=2, max_rows=29)[:, :1], ((0, 0), (0, 2)))
    rows = np.loadtxt(path, skiprows=33)
    return as_breaks(*places[rows[:, :2].T.astype(int) - 1], rows[:, 2], 0.001)


def crosshole_radar(data):
    rows = np.loadtxt(data / "crosshole-radar/t0102_tt.dat")
    return as_breaks(
        rows[:, :3] * (1, 1, -1), rows[:, 3:6] * (1, 1, -1), rows[:, 6] * 1e-9, rows[:, 7] * 1e-9
    )


SETS = {
    "refraction-line": refraction_line,
    "refraction-two-layer": two_layer,
    "crosshole-radar": crosshole_radar,
}
