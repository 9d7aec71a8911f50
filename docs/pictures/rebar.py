"""A radar line as it was recorded, and the bars that ``daskseis find`` lists in it."""

import subprocess
import sys

import matplotlib.pyplot as plt
import pandas as pd

import daskseis as ds


def draw(data):
    path = data / "radar-rebar" / "Lab_specimen_data.DZT"
    subprocess.run([sys.executable, "-m", "daskseis", "find", path, "--out", "slab.zarr"], check=True)
    line, bars = ds.open_survey(path).isel(receiver=0).compute(), pd.read_csv("slab.csv").sort_values("x")
    figure, (above, below) = plt.subplots(2, figsize=(11, 4.6), sharex=True, layout="constrained")
    echoes = (line - line.mean("shot")).sel(time=slice(1e-9, 6e-9))
    above.pcolormesh(line["source_x"], 1e9 * echoes["time"], echoes.T, cmap="gray", rasterized=True)
    above.set(ylabel="time (ns)", ylim=(6, 1), title="A radar line over a concrete slab, less its mean trace")
    image = ds.load("slab.zarr").sel(velocity=bars["velocity"].median(), method="nearest")
    ds.plot.beam_map(image, bars, ax=below, colorbar=False)
    below.set(title=f"daskseis find: {len(bars)} bars, with no option given")
    return figure
