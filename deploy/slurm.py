"""Run a daskseis command on workers that SLURM starts, over TLS.

    python deploy/slurm.py --jobs 8 --queue batch -- run flow.toml

The scheduler and the command run here, so start this on a node that the workers can reach, in a folder that
they share. Workers retire before their walltime and are replaced. If this script is stopped, run it again.
"""

import contextlib
import itertools
import logging
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import click
import dask
from dask_jobqueue import SLURMCluster
from distributed import Security

PROLOGUE = [
    # Dask owns the cores, so the numerical libraries get one thread each.
    "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1",
    # Compiled kernels and spilled memory stay on the node's own disk.
    'export DASK_TEMPORARY_DIRECTORY="${TMPDIR:-/tmp}"',
    'export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR:-$(mktemp -d)}"',
]
ROUNDS = 3
"""How often all the jobs may end without joining before the script gives up."""
PATIENCE = 120
"""Seconds for a SLURM command to answer, and for a worker that has left to come back."""


def slurm(*words: str) -> subprocess.CompletedProcess[str]:
    """Run one of SLURM's commands. One that is absent or hangs has failed."""
    try:
        return subprocess.run(words, capture_output=True, text=True, timeout=PATIENCE, start_new_session=True)
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(words, 1, "", str(error))


class Jobs:
    """Keeps `count` jobs in SLURM's queue, each of which runs one worker."""

    def __init__(self, cluster: SLURMCluster, count: int, folder: Path, name: str) -> None:
        self.cluster, self.count, self.script, self.name = cluster, count, folder / "job.sh", name
        self.workers: dict[str, str] = {}
        """The worker's name, by the job's id."""
        self.last_seen: dict[str, float] = {}
        self.numbers, self.failures, self.refusal = itertools.count(), 0, ""

    def notice_workers(self) -> None:
        for worker in list(self.cluster.scheduler_info["workers"].values()):
            self.failures *= worker["name"] in self.last_seen
            self.last_seen[worker["name"]] = time.monotonic()

    def replace_ended(self) -> None:
        queue = slurm("squeue", "--noheader", "--format=%i", f"--name={self.name}")
        self.notice_workers()
        for job, worker in list(self.workers.items()):
            ended = not queue.returncode and job not in queue.stdout.split()
            if ended or time.monotonic() - self.last_seen.get(worker, float("inf")) > PATIENCE:
                slurm("scancel", job)
                del self.workers[job]
                if worker not in self.last_seen:
                    self.never_joined(job)
        while len(self.workers) < self.count and self.submit():
            pass

    def never_joined(self, job: str) -> None:
        self.failures += 1
        click.echo(f"Job {job} ended before its worker joined.", err=True)
        if self.failures >= ROUNDS * self.count and not self.cluster.scheduler_info["workers"]:
            log = Path(f"slurm-{job}.out")
            tail = "".join(log.read_text(errors="replace").splitlines(True)[-10:]) if log.is_file() else ""
            raise click.ClickException(
                f"{self.failures} jobs in a row ended before their workers joined. Check that the nodes have "
                f"this Python, and can reach {self.cluster.scheduler_address} (see --interface)."
                + (f" {log} ends:\n{tail}" if tail else "")
            )

    def submit(self) -> bool:
        worker = f"worker-{next(self.numbers)}"
        self.script.write_text(re.sub(r"--name \S+", f"--name {worker}", self.cluster.job_script()))
        answer = slurm("sbatch", str(self.script))
        if not answer.returncode and (job := re.search(r"\d+", answer.stdout)):
            self.workers[job[0]] = worker
            return True
        refusal = f"sbatch did not take the job: {(answer.stderr or answer.stdout).strip()}"
        if not self.workers:
            raise click.ClickException(refusal)
        if refusal != self.refusal:  # A limit on jobs, perhaps. Those that it took carry on.
            click.echo(refusal, err=True)
        self.refusal = refusal
        return False

    def cancel(self) -> None:
        """Cancel every job; by name too, in case the script was stopped while sbatch ran."""
        if self.workers and (answer := slurm("scancel", *self.workers)).returncode:
            click.echo(
                f"Cancel the jobs {' '.join(self.workers)} yourself: {answer.stderr.strip()}", err=True
            )
        slurm("scancel", f"--name={self.name}")


@contextlib.contextmanager
def certificates() -> Iterator[tuple[Path, Security]]:
    """Keys that last for this run, in a shared folder that only this user can open."""
    with tempfile.TemporaryDirectory(prefix=".daskseis-", dir=Path.cwd()) as name:
        folder, made = Path(name), Security.temporary().get_tls_config_for_role("client")
        for part in ("cert", "key"):
            (folder / part).write_text(made[part])
        roles = itertools.product(("client", "scheduler", "worker"), ("cert", "key"))
        files = {f"tls_{role}_{part}": str(folder / part) for role, part in roles}
        yield folder, Security(tls_ca_file=str(folder / "cert"), require_encryption=True, **files)


def supervise(command: list[str], jobs: Jobs, poll: float) -> int:
    """Run the command to its end, with the jobs kept up meanwhile. Gives its exit code."""
    environment = os.environ | {"DASK_DISTRIBUTED__DASHBOARD__LINK": "http://127.0.0.1:{port}/status"}
    process = None
    try:
        jobs.replace_ended()
        process, looked = subprocess.Popen(command, env=environment), time.monotonic()
        while process.poll() is None:
            time.sleep(min(poll, 1 / 2))
            jobs.notice_workers()
            if time.monotonic() - looked >= poll:
                jobs.replace_ended()
                looked = time.monotonic()
        return process.returncode if process.returncode >= 0 else 128 - process.returncode
    finally:
        for each in (signal.SIGTERM, signal.SIGHUP, signal.SIGINT):  # Nothing may interrupt the clearing up.
            signal.signal(each, signal.SIG_IGN)
        logging.disable(logging.CRITICAL)  # The scheduler would report each worker that goes.
        if process is not None:
            process.terminate()
        jobs.cancel()
        if process is not None:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(PATIENCE / 10)
            process.kill()


@click.command(help=__doc__)
@click.argument("command", nargs=-1, required=True)
@click.option("--jobs", type=click.IntRange(min=1), default=4, show_default=True, help="Workers, one a job.")
@click.option("--cores", type=click.IntRange(min=1), default=8, show_default=True, help="Threads of each.")
@click.option("--memory", default="16GB", show_default=True, help="Memory of each.")
@click.option(
    "--minutes", type=click.IntRange(min=15), default=240, show_default=True, help="Walltime of each."
)
@click.option("--queue", help="SLURM's partition.")
@click.option("--account", help="The account to charge.")
@click.option("--interface", help="The network between the nodes, such as ib0.")
@click.option("--dashboard", default="127.0.0.1:8787", show_default=True, help="Reach it with ssh -L.")
@click.option("--poll", type=float, default=10, show_default=True, help="Seconds between looks at the queue.")
def main(
    command: tuple[str, ...], jobs: int, minutes: int, dashboard: str, poll: float, **job: object
) -> None:
    for each in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(each, lambda number, _: sys.exit(128 + number))
    settings = {"distributed.scheduler.allowed-failures": 20}  # Pre-emption counts against a worker's tasks.
    lifetime = ["--lifetime", f"{minutes - 6}m", "--lifetime-stagger", "4m"]
    with (
        dask.config.set(settings),
        certificates() as (folder, security),
        SLURMCluster(
            **job,
            processes=1,
            walltime=f"{minutes // 60:02}:{minutes % 60:02}:00",
            job_name=folder.name[1:],
            job_script_prologue=PROLOGUE,
            worker_extra_args=[*lifetime, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            security=security,
            scheduler_options={"dashboard_address": dashboard},
        ) as cluster,
    ):
        files = {"ca-file": "cert", "cert": "cert", "key": "key"}
        place = [
            f"--scheduler={cluster.scheduler_address}",
            *(f"--tls-{k}={folder / v}" for k, v in files.items()),
        ]
        # The workers come later than the job, whose blocks must suit them.
        os.environ.setdefault("DASK_DASKSEIS__BLOCK_SIZE", str(block_size(job)))
        line = [sys.executable, "-m", "daskseis", *command, *place]
        code = supervise(line, Jobs(cluster, jobs, folder, folder.name[1:]), poll)
    sys.exit(code)


def block_size(job: dict[str, object]) -> int:
    """The block size for workers of this memory and these cores."""
    from daskseis.graphs.blocks import suited_block_bytes

    return suited_block_bytes(dask.utils.parse_bytes(job["memory"]) / job["cores"])


if __name__ == "__main__":
    main()
