"""Refraction beams (Ogah and Chinedu 2012)

The model is 3 m of 500 m/s over 1,000 m/s, with a 100 Hz damped sine, geophones 2 m apart from 12 m on, and
0.15 s of record at 0.25 ms. SNR is the wavelet's power over its first 20 ms, over that of white noise. The
paper does not define its SNR and gives one draw of each; ours are medians over 50 seeded draws. `refractors`
is given the branch's offset range, and `layer_thickness` the top layer's velocity. Neither is told the
frequency, the time or a range of velocities. A draw with no answer counts as an infinite error.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

import daskseis as ds
from daskseis import modelling
from published import Figure

DRAWS = 50
PUBLISHED = {2.65: (1, 0.7), 0.68: (3, 3), 0.17: (4, 4.7), 0.05: (6, 17)}
WAVELET = modelling.damped_sine(100)


def noisy(clean: xr.DataArray, snr: float) -> xr.DataArray:
    power = float((WAVELET.interp(time=np.arange(80) * 0.00025) ** 2).mean())
    return modelling.add_noise(clean, rms=np.sqrt(power / snr), seed=round(100 * snr))


def median_errors(traces: int, snr: float, direct_wave: bool) -> tuple[float, float]:
    """Of velocity and of depth, in percent."""
    last = 10 + 2 * traces
    receivers = range(2 if direct_wave else 12, last + 1, 2)
    empty = modelling.acquisition(source_x=np.zeros(DRAWS), receiver_x=receivers, dt=0.00025, duration=0.15)
    clean = modelling.head_waves(
        empty, velocity=[500, 1000], thickness=3, wavelet=WAVELET, amplitude=[direct_wave, 1]
    )
    branches = ds.refractors(noisy(clean, snr), offsets=[None, (12, last)]).compute()
    depth = ds.layer_thickness(branches, top_velocity=500)["depth"]
    ratios = branches["velocity"] / 1000, depth / 3
    velocity, depth = (100 * abs(each.sel(side=1, layer=1) - 1).fillna(np.inf).median() for each in ratios)
    return float(velocity), float(depth)


def recovered_dips(snr: float, draws: int = 10) -> np.ndarray:
    """From reversed shots over a refractor that dips 5 degrees, with no ranges given."""
    empty = modelling.acquisition(
        source_x=[0, 70] * draws, receiver_x=range(2, 70, 2), dt=0.00025, duration=0.15
    )
    clean = modelling.head_waves(empty, velocity=[500, 1000], thickness=3, dip=5, wavelet=WAVELET)
    branches = ds.refractors(noisy(clean, snr), layers=2).compute()
    pairs = branches["shot"].values.reshape(-1, 2)
    return np.array([ds.dipping_refractors(branches, shots=pair)["dip"].sel(layer=1) for pair in pairs])


def run() -> Iterator[Figure]:
    for traces, direct_wave, snrs in ((8, False, PUBLISHED), (8, True, PUBLISHED), (20, True, [0.17, 0.05])):
        for snr in snrs:
            ours, theirs = median_errors(traces, snr, direct_wave), PUBLISHED[snr]
            worse = [name for name, a, b in zip(("velocity", "depth"), ours, theirs, strict=True) if a > b]
            remark = f"We fall short in {' and '.join(worse)}." if worse else ""
            if worse and direct_wave:
                remark += " The direct wave overlaps the head wave on the first five traces."
            if worse and traces == 8 and snr == 0.05:
                remark += " Eight traces barely lift the arrival out of this noise."
            waves = "with the direct wave" if direct_wave else "head wave alone"
            yield Figure(
                f"{traces} traces, SNR {snr}, {waves}: errors of velocity and depth",
                "{}% and {}%".format(*theirs) + (" (8 traces)" if traces != 8 else ""),
                "{:.1f}% and {:.1f}%".format(*ours),
                remark,
            )
    draws = recovered_dips(0.68)
    dips = draws[np.isfinite(draws)]
    yield Figure(
        "5 degree dip from reversed shots, SNR 0.68, no ranges given",
        "formula only",
        f"{dips.min():.1f} to {dips.max():.1f} degrees in {dips.size} of {draws.size} draws; others fail",
        "The paper's apparent velocity has the lower layer's velocity where the upper layer's belongs.",
    )
