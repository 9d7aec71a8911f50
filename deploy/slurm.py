"""Run a daskseis command on workers that SLURM starts, over TLS.

    python deploy/slurm.py --jobs 8 --queue batch -- run flow.toml

The scheduler and the command run here, so start this on a node that the workers can reach, in a folder that
they share. Workers retire before their walltime and are replaced. If this script is stopped, run it again.
"""

import os
import subprocess
import sys
import tempfile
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
def main(command: tuple[str, ...], jobs: int, minutes: int, dashboard: str, **job: object) -> None:
    settings = {"distributed.scheduler.allowed-failures": 20}  # Pre-emption counts against a worker's tasks.
    security = Security.temporary()
    # The keys last for this run, in a shared folder that only this user can open.
    with dask.config.set(settings), tempfile.TemporaryDirectory(prefix=".daskseis-", dir=Path.cwd()) as keys:
        options = []
        for name, text in security.get_tls_config_for_role("client").items():
            if name in ("ca_file", "cert", "key"):
                Path(keys, name).write_text(text)
                options += [f"--tls-{name.replace('_', '-')}", str(Path(keys, name))]
        lifetime = ["--lifetime", f"{minutes - 6}m", "--lifetime-stagger", "4m"]
        with SLURMCluster(
            **job,
            processes=1,
            walltime=f"{minutes // 60:02}:{minutes % 60:02}:00",
            job_name="daskseis",
            job_script_prologue=PROLOGUE,
            worker_extra_args=[*lifetime, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
            security=security,
            shared_temp_directory=keys,
            scheduler_options={"dashboard_address": dashboard},
        ) as cluster:
            cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)
            place = ["--scheduler", cluster.scheduler_address, *options]
            environment = os.environ | {"DASK_DISTRIBUTED__DASHBOARD__LINK": "http://127.0.0.1:{port}/status"}
            code = subprocess.call([sys.executable, "-m", "daskseis", *command, *place], env=environment)
    sys.exit(code)


if __name__ == "__main__":
    main()
