"""A sweep that grows.

`daskseis sweep --grow` takes 140 files of one shot each (1,000 receivers x 1,000 samples) at 32 velocities on
500 x 250 points, and is then run again with seven more. Both times are of the whole command on this machine's
threads, with starting Python, finding targets and drawing. Then `--watch` follows the folder, and the last
figure is the time from a new file's last byte until the page's data holds its shot. The page itself asks for
that data once a second.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

import daskseis as ds
from benchmarks.bench_cluster import modelled
from benchmarks.harness import figure

SHOTS, MORE = 140, 7
GRID = ["--velocity", "4100:4875:25", "--x", "0:1996:4", "--z", "100:1096:4"]


def run():
    survey = modelled(SHOTS + MORE + 1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def shoot(shots):
            for shot in shots:
                ds.write_segy(survey[[shot]], folder / "line" / f"{shot}.sgy")

        def command(out, *options):
            return [
                sys.executable,
                "-m",
                "daskseis",
                "sweep",
                folder / "line",
                "--out",
                folder / out,
                *options,
            ]

        def timed(*words):
            start = time.perf_counter()
            subprocess.run(command(*words), check=True, capture_output=True)
            return time.perf_counter() - start

        shoot(range(1))
        timed("compiling.zarr", *GRID)
        shoot(range(1, SHOTS))
        first = timed("a.zarr", *GRID, "--grow")
        shoot(range(SHOTS, SHOTS + MORE))
        second = timed("a.zarr", *GRID, "--grow")
        yield figure(
            "a twentieth more shots, over the first run",
            second / first,
            detail=f"{second:.1f} s, {first:.1f} s",
        )

        words = command("a.zarr", *GRID, "--watch", "--dashboard", "0")
        with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as watch:
            try:
                link = next(filter(None, (re.search(r"http://\S+", line) for line in watch.stderr)))[0]
                wait_for(link, SHOTS + MORE, "watching")
                shoot([SHOTS + MORE])
                start = time.perf_counter()
                wait_for(link, SHOTS + MORE + 1)
                yield figure("from a new file to the page", time.perf_counter() - start, " s")
            finally:
                watch.terminate()


def wait_for(link, shots, state=None):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    while not any(
        job.get("growth", {}).get("shots") == shots and state in (None, job["state"])
        for job in json.load(direct.open(f"{link}.json"))["jobs"]
    ):
        time.sleep(0.1)
