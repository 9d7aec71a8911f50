"""The page of a watch, as eight noisy shots arrive one by one."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np

import daskseis as ds
from docs.pictures.dashboard import browser

OPTIONS = "--velocity 4000:5000:100 --x 0:1000:5 --z 100:600:5 --out sweep.zarr --watch --dashboard 0"


def draw(data):
    empty = ds.modelling.acquisition(
        source_x=np.linspace(0, 1000, 8), receiver_x=np.arange(0, 1001, 10), dt=0.002, duration=0.6
    )
    signal = ds.modelling.diffractions(
        empty, x=[300, 720], z=[250, 420], amplitude=[1, 0.7], velocity=4500, wavelet=40
    )
    survey = ds.modelling.add_noise(signal, snr=0.4, seed=1)
    Path("incoming").mkdir()
    command = [sys.executable, "-m", "daskseis", "sweep", "incoming", *OPTIONS.split()]
    with (
        browser() as page,
        subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as watch,
    ):
        try:
            page.goto(next(filter(None, (re.search(r"http://\S+", line) for line in watch.stderr)))[0])
            for shot in range(8):
                ds.write_segy(survey[[shot]], f"incoming/{shot + 1}.sgy")
                page.locator(".note", has_text=f"{shot + 1} so far").wait_for()
            page.screenshot(path="page.png", full_page=True)
        finally:
            watch.terminate()
    return Path("page.png")
