"""Where a heavy command runs, and where its result goes."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskseis.errors import warn

if TYPE_CHECKING:
    from daskseis.cluster.outputs import Output


class Job:
    """One run of a heavy command. Inside the command, Dask computes wherever the options say."""

    def __init__(self, out: Path, overwrite: bool = False, dry_run: bool = False) -> None:
        self.out, self.overwrite, self.dry_run = out, overwrite, dry_run
        self._output: Output | None = None

    @contextlib.contextmanager
    def running(self, command: str, place: Place) -> Iterator[None]:
        """Hold the output, and compute at `place`, until the command is done."""
        from daskseis.cluster.outputs import Output

        self._output = output = Output(self.out, self.overwrite, command)
        output.check()
        with contextlib.nullcontext() if self.dry_run else output, place.entered(output.block_size):
            yield

    def _current(self) -> Output:
        from daskseis.cluster.outputs import Output

        return self._output or Output(self.out, self.overwrite)

    def beside(self, suffix: str) -> Path:
        """A file next to the output, such as NAME.png. Ask before computing: one that exists is refused."""
        path = self.out.with_name(self.out.stem + suffix)
        self._current().claim(path)
        return path

    def write(self, result: Any) -> Any:
        """Compute a lazy DataArray or Dataset into the output, with progress, and return it read back.

        It computes only what an earlier run left undone. With --dry-run it prints an estimate instead, and
        ends the command.
        """
        from daskseis.cluster import store

        if self.dry_run:
            click.echo(self._current().estimate(result))
            raise click.exceptions.Exit
        if self._output is None:
            return store(result, self.out, overwrite=self.overwrite)
        return self._output.write(result)


@dataclass(frozen=True)
class Place:
    """The options that say where to compute. With none, that is this machine's threads."""

    workers: int | None = None
    memory_limit: str | None = None
    dashboard: str | None = None
    scheduler: str | None = None
    scheduler_file: str | None = None
    tls_ca_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None

    def __post_init__(self) -> None:
        given = {f"--{f.name.replace('_', '-')}" for f in fields(self) if getattr(self, f.name) is not None}
        if len(places := sorted(given & {"--workers", "--scheduler", "--scheduler-file"})) > 1:
            raise click.UsageError(f"{' and '.join(places)} each name a cluster. Give one.")
        for option in sorted(given):
            if option in ("--memory-limit", "--dashboard") and self.workers is None:
                raise click.UsageError(f"{option} is for a local cluster. Give --workers too.")
            if option.startswith("--tls") and not (self.scheduler or self.scheduler_file):
                raise click.UsageError(f"{option} is for a cluster that is running. Give --scheduler too.")

    @contextlib.contextmanager
    def entered(self, block_size: int | None) -> Iterator[None]:
        """Make Dask compute here, in blocks of `block_size` or else of a size that suits the workers."""
        import dask

        from daskseis.graphs import blocks

        with contextlib.ExitStack() as stack:
            if self.workers or self.scheduler or self.scheduler_file:
                self._connect(stack)
            if block_size and block_size > 2 * blocks.block_bytes():
                warn("the job was begun with more memory per thread, so these workers may run short.")
            # A result's name follows its chunks, and must not change with the cluster or as workers join.
            fixed = {
                "daskseis.block-size": block_size or blocks.block_bytes(),
                "array.rechunk.method": "tasks",
            }
            stack.enter_context(dask.config.set(fixed))
            try:
                yield
            except KeyboardInterrupt:
                click.echo("Finished blocks are kept. Run the same command again to resume.", err=True)
                raise

    def _connect(self, stack: contextlib.ExitStack) -> None:
        from daskseis.cluster import connection
        from daskseis.cluster.dashboard import Page
        from daskseis.cluster.workers import Workers

        if self.workers:
            cluster = connection.local(self.workers, self.memory_limit, self.dashboard)
        else:
            name = self.scheduler or self.scheduler_file or ""
            is_file = self.scheduler is None or name.endswith(".json") or os.path.isfile(name)
            cluster = connection.remote(name, is_file, (self.tls_ca_file, self.tls_cert, self.tls_key))
        client = stack.enter_context(cluster)
        Workers(client, {}, functools.partial(click.echo, err=True))  # Waits for one, and checks versions.
        if link := Page(client).link:
            click.echo(f"Dashboard: {link}  (Dask's own: {client.dashboard_link})", err=True)


_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OPTIONS = (
    click.option("--overwrite", is_flag=True, help="Replace outputs that exist."),
    click.option("--dry-run", is_flag=True, help="Print the output size, tasks, memory and time, and stop."),
    click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Compute on N local processes, with a dashboard.  [default: this machine's threads]",
    ),
    click.option("--memory-limit", metavar="SIZE", help="Memory for each of the --workers, such as 4GB."),
    click.option("--dashboard", metavar="[HOST:]PORT", help="For --workers.  [default: 127.0.0.1:8787]"),
    click.option(
        "--scheduler", metavar="ADDRESS", help="Compute on a running cluster, such as tls://head:8786."
    ),
    click.option(
        "--scheduler-file", metavar="FILE", help="The same, from the file that the scheduler wrote."
    ),
    click.option("--tls-ca-file", type=_FILE, help="The certificate authority of the cluster."),
    click.option("--tls-cert", type=_FILE, help="This client's certificate."),
    click.option("--tls-key", type=_FILE, help="This client's private key."),
)


def placed(function: Callable[..., None]) -> Callable[..., None]:
    """Add the options of a long job to a command, which receives `place`, `overwrite` and `dry_run`."""

    @functools.wraps(function)
    def command(**options: Any) -> None:
        place = Place(**{each.name: options.pop(each.name) for each in fields(Place)})
        function(place=place, **options)

    return functools.reduce(lambda wrapped, option: option(wrapped), reversed(_OPTIONS), command)  # type: ignore[return-value]


def heavy(function: Callable[..., None]) -> Callable[..., None]:
    """Add ``--out`` and the options of a long job to a command, which receives them as ``job: Job``."""

    @click.option(
        "--out",
        required=True,
        type=click.Path(path_type=Path),
        help="Where the result goes. A job that was stopped resumes there.",
    )
    @placed
    @functools.wraps(function)
    def command(out: Path, overwrite: bool, dry_run: bool, place: Place, **others: Any) -> None:
        job = Job(out.expanduser(), overwrite, dry_run)
        line = repr((function.__module__, sorted(others.items())))
        with job.running(hashlib.sha256(line.encode(errors="replace")).hexdigest(), place):
            function(job=job, **others)

    return command
