"""The page of a sweep on two workers, part of the way through."""

import contextlib
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
from playwright.sync_api import sync_playwright

import daskseis as ds
from daskseis.cluster import connection
from tests.browser import _FLAGS


@contextlib.contextmanager
def browser():
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium"), args=_FLAGS).new_page()
        page.set_viewport_size({"width": 1240, "height": 800})
        page.set_default_timeout(300_000)
        yield page


def draw(data):
    empty = ds.modelling.acquisition(
        source_x=np.linspace(0, 2000, 48), receiver_x=np.arange(0, 2001, 10), dt=0.002, duration=0.9
    )
    survey = ds.modelling.diffractions(
        empty, x=[350, 800, 1600], z=[400, 650, 500], velocity=4500, wavelet=30
    )
    grid = {"velocity": np.arange(4150, 4901, 50), "x": np.arange(0, 2001, 4), "z": np.arange(100, 901, 4)}
    with (
        connection.local(2, "2GB", "0"),
        dask.config.set({"daskseis.block-size": "2MiB"}),
        browser() as page,
        ThreadPoolExecutor(1) as pool,
    ):
        pool.submit(ds.cluster.store, ds.beam_power(survey, **grid), "sweep.zarr", progress=False)
        while not (Path("sweep.zarr").exists() and ds.cluster.status("sweep.zarr").dashboard):
            time.sleep(0.2)
        page.goto(ds.cluster.status("sweep.zarr").dashboard)
        page.wait_for_function("document.querySelectorAll('.peaks tbody tr').length >= 2")
        page.locator(".map figcaption", has_text="partial").wait_for()
        page.screenshot(path="page.png", full_page=True)
    return Path("page.png")
