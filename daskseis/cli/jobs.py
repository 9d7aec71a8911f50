"""Where a long-running command runs, and where its result goes."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskseis.errors import warn

if TYPE_CHECKING:
    import xarray as xr

    from daskseis.cluster.outputs import Output


class Job:
    """One run of a long-running command. Inside the command, Dask computes wherever the options say.

    `out` is a `Path`; or, for a URL, a `Location`, which has the same ``name``, ``suffix`` and ``exists``.
    """

    def __init__(self, out: Any, overwrite: bool = False, dry_run: bool = False) -> None:
        self.out, self.overwrite, self.dry_run = out, overwrite, dry_run
        self._output: Output | None = None
        self._dashboard: str | None = None
        self._stack = contextlib.ExitStack()

    @contextlib.contextmanager
    def running(self, cluster: ClusterOptions) -> Iterator[None]:
        """Hold the output, and compute on `cluster`, until the command is done."""
        from daskseis.cluster.outputs import Output

        self._output = output = Output(self.out, self.overwrite, command=True)
        self._dashboard = cluster.dashboard
        output.check()
        with contextlib.nullcontext() if self.dry_run else output, cluster.entered(output), self._stack:
            yield

    @property
    def output(self) -> Output:
        """What writes the result."""
        from daskseis.cluster.outputs import Output

        return self._output or Output(self.out, self.overwrite)

    @property
    def growth(self) -> dict[str, Any]:
        """What the output records of its growth; empty if it is not a sweep that grows."""
        from daskseis.io.store.checkpoint import Checkpoint

        return Checkpoint.of(self.output.path).record.get("growth", {})

    def grown_from(self, names: Iterable[str]) -> set[str]:
        """Those of these files whose shots the output holds."""
        from daskseis.io.store.locations import Location

        held = set(self.growth.get("files", ()))
        return {name for name in names if str(Location.of(name)) in held}

    def sidecar(self, suffix: str) -> Path:
        """A file next to the output, such as NAME.png. Ask before computing: one that exists is refused.

        For an output at a URL it is in the current folder, and is copied there when the command ends.
        """
        name = self.out.stem + suffix
        path = Path(name) if self.output.path.remote else self.out.with_name(name)
        self.output.claim(path)
        return path

    def require_room(self, size: int) -> None:
        """Refuse an output of this many bytes if its disk lacks the room."""
        self.output.require_room(size)

    def write(self, result: Any, *growth: Any) -> Any:
        """Compute a lazy DataArray or Dataset into the output, with progress, and return it read back.

        It computes only what an earlier run left undone; None stands for what the output holds. With
        --dry-run it prints an estimate instead, and ends the command.
        """
        from daskseis.cluster import store

        if self.dry_run:
            click.echo(
                "Nothing is to be computed." if result is None else self.output.estimate(result, *growth)
            )
            raise click.exceptions.Exit
        if self._output is None:
            return store(result, self.out, overwrite=self.overwrite)
        return self._output.reopen() if result is None else self._output.write(result, *growth)

    def write_first(self, results: xr.Dataset) -> xr.Dataset:
        """Compute several variables in one job, of which the first is the output. Return all, read back."""
        from daskseis.io.store.save_load import OWN

        first, *others = map(str, results.data_vars)
        shown = self.write(results[first], {OWN + name: results[name].variable for name in others})
        if not (kept := self.output.kept()):
            return results.compute()
        return shown.to_dataset(name=first).assign({name: kept[OWN + name].variable for name in others})

    def serve_page(self) -> None:
        """Have a page even without a cluster."""
        from daskseis.cluster import connection, dashboard

        if (display := self.output.display).page is None:
            page = dashboard.OwnPage(*connection.dashboard_address(self._dashboard))
            display.page = self._stack.enter_context(contextlib.closing(page))
            click.echo(f"Dashboard: {page.link}", err=True)

    def idle(self, note: str) -> None:
        """Tell the page, and `daskseis status`, that the job is waiting for files."""
        from daskseis.cluster import progress
        from daskseis.io.store.checkpoint import Checkpoint

        output = self.output
        now, preview = progress.Status(str(output.path), "", 0, 0, 0), None
        if (checkpoint := Checkpoint.of(output.path)).record:
            now, preview = progress.look(output.path)
        now = replace(now, state="watching", note=note, dashboard=output.display.page.link, workers=[])
        output.display.post(now, preview)
        if checkpoint.complete:
            progress.save_status(checkpoint, now)


@dataclass(frozen=True)
class ClusterOptions:
    """The options that say where to compute. With none, that is this machine's threads."""

    workers: int | None = None
    memory_limit: str | None = None
    dashboard: str | None = None
    scheduler: str | None = None
    scheduler_file: str | None = None
    tls_ca_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None
    watch: bool | None = None
    """Whether the command watches a folder, and so has a page in any case."""

    def __post_init__(self) -> None:
        given = {f"--{f.name.replace('_', '-')}" for f in fields(self) if getattr(self, f.name) is not None}
        if len(places := sorted(given & {"--workers", "--scheduler", "--scheduler-file"})) > 1:
            raise click.UsageError(f"{' and '.join(places)} each name a cluster. Give one.")
        for option in sorted(given):
            watching = option == "--dashboard" and self.watch and not (self.scheduler or self.scheduler_file)
            if option in ("--memory-limit", "--dashboard") and self.workers is None and not watching:
                raise click.UsageError(f"{option} is for a local cluster. Give --workers too.")
            if option.startswith("--tls") and not (self.scheduler or self.scheduler_file):
                raise click.UsageError(f"{option} is for a cluster that is running. Give --scheduler too.")

    @contextlib.contextmanager
    def entered(self, *outputs: Output) -> Iterator[None]:
        """Make Dask compute here, in blocks of the first output's size, or one that suits the workers."""
        import dask

        from daskseis.graphs import blocks
        from daskseis.io.store.checkpoint import Checkpoint

        with contextlib.ExitStack() as stack:
            settings: dict[str, Any] = {"array.rechunk.method": "tasks"}
            if self.workers or self.scheduler or self.scheduler_file:
                # What a command computes before and after its job is brief, and goes ahead of long jobs.
                settings["scheduler"] = functools.partial(self._connect(stack, outputs).get, priority=1)
            record = Checkpoint.of(outputs[0].path).record if outputs else {}
            suits = blocks.block_bytes()
            size = record.get("block_size", suits)
            if (
                record.get("closed")
                and outputs[0].overwrite
                and (size > suits or dask.config.get("daskseis.block-size", None))
            ):
                size = suits
            if size > 2 * suits:
                warn("the job was begun with more memory per thread, so these workers may run short.")
            # A result's name follows its chunks, and must not change with the cluster or as workers join.
            stack.enter_context(dask.config.set(settings | {"daskseis.block-size": size}))
            try:
                yield
            except KeyboardInterrupt:
                click.echo("What is finished is kept. Run the same command again to resume.", err=True)
                raise

    def _connect(self, stack: contextlib.ExitStack, outputs: Iterable[Output]) -> Any:
        from daskseis.cluster import connection
        from daskseis.cluster.dashboard import Page
        from daskseis.cluster.progress import Status
        from daskseis.cluster.workers import ClusterExecutor

        if self.workers:
            cluster = connection.local(self.workers, self.memory_limit, self.dashboard)
        else:
            name = self.scheduler or self.scheduler_file or ""
            is_file = self.scheduler is None or name.endswith(".json") or os.path.isfile(name)
            cluster = connection.remote(name, is_file, (self.tls_ca_file, self.tls_cert, self.tls_key))
        client = stack.enter_context(cluster)
        waiting = not ClusterExecutor(client, {}).size  # This checks the versions, and installs the page.
        page = Page(client)
        if page.link:
            click.echo(f"Dashboard: {page.link}  (Dask's own: {client.dashboard_link})", err=True)
        note = "Waiting for workers to join the cluster." * waiting
        if waiting:
            click.echo(note, err=True)
        for output in outputs:
            output.display.page = page
            if output.is_locked:
                output.display.post(
                    Status(str(output.path), "waiting" if waiting else "running", 0, 0, 0, note=note), None
                )
                stack.callback(output.display.end, output.path)
        return client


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
    click.option(
        "--dashboard", metavar="[HOST:]PORT", help="For --workers or --watch.  [default: 127.0.0.1:8787]"
    ),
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


def cluster_options(function: Callable[..., None]) -> Callable[..., None]:
    """Add the options of a long job to a command, which receives `cluster`, `overwrite` and `dry_run`."""

    @functools.wraps(function)
    def command(**options: Any) -> None:
        given = {each.name: options.pop(each.name) for each in fields(ClusterOptions) if each.name != "watch"}
        cluster = ClusterOptions(**given, watch=options.get("watch"))
        function(cluster=cluster, **options)

    return functools.reduce(lambda wrapped, option: option(wrapped), reversed(_OPTIONS), command)  # type: ignore[return-value]


def job_options(function: Callable[..., None]) -> Callable[..., None]:
    """Add ``--out`` and the options of a long job to a command, which receives them as ``job: Job``."""

    @click.option(
        "--out",
        required=True,
        type=click.Path(),
        help="Where the result goes; a Zarr store may be a URL. A job that was stopped resumes there.",
    )
    @cluster_options
    @functools.wraps(function)
    def command(out: str, overwrite: bool, dry_run: bool, cluster: ClusterOptions, **others: Any) -> None:
        from daskseis.io.store.locations import Location

        where = Location.of(out)
        job = Job(
            where if where.remote else Path(where if "://" in out else out).expanduser(), overwrite, dry_run
        )
        with job.running(cluster):
            function(job=job, **others)

    return command
