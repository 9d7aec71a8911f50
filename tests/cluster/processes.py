"""Real scheduler and worker processes on loopback."""

import contextlib
import json
import os
import subprocess
import sys
from pathlib import Path

import psutil

from tests.cluster.jobs import until

ROOT = Path(__file__).parents[2]
DASK = [sys.executable, "-m", "dask"]
DASKSEIS = [sys.executable, "-m", "daskseis"]
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


def environment(**more):
    """Workers import the tests' own functions, and the programs of this environment come first."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return (
        os.environ | {"PYTHONPATH": str(ROOT), "PATH": path} | {key: str(each) for key, each in more.items()}
    )


def family(process):
    """A process that a test started, and its descendants."""
    with contextlib.suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process.pid)
        return [parent, *parent.children(recursive=True)]
    return []


def kill(process):
    """SIGKILL it, with its descendants."""
    members = family(process) if process.poll() is None else []
    for member in members:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()
    process.wait()
    until(lambda: not any(map(_alive, members)))


def _alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@contextlib.contextmanager
def started(command, env=None, **options):
    """Run a command for as long as the block lasts."""
    process = subprocess.Popen(list(map(str, command)), env=env or environment(), **options)
    try:
        yield process
    finally:
        kill(process)


def run(command, env=None, **options):
    """Run a command to its end."""
    return subprocess.run(
        list(map(str, command)), env=env or environment(), capture_output=True, text=True, **options
    )


def address_in(path):
    """The address in a scheduler file, once it is written."""

    def read():
        with contextlib.suppress(OSError, ValueError):
            return json.loads(Path(path).read_text())["address"]

    return until(read)


@contextlib.contextmanager
def scheduler(folder, *options):
    """A scheduler, whose file is scheduler.json in `folder`; gives its address."""
    file = folder / "scheduler.json"
    with started([*DASK, "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", file, *options]):
        yield address_in(file)


def worker(address, *options, **more):
    """A worker of one thread, in one process."""
    return started([*DASK, "worker", address, *LOOPBACK, "--nthreads", 1, "--no-nanny", *options], **more)
