"""Computing a result into a store that a later run can finish."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import dask
import xarray as xr

from daskseis import io
from daskseis.cluster import estimates, formats, identity, runners
from daskseis.cluster.batches import Planner
from daskseis.cluster.checkpoint import Checkpoint, discard, writer_lock
from daskseis.cluster.execution import Execution
from daskseis.cluster.graph import Block, graphs, output_blocks
from daskseis.cluster.progress import Tracker
from daskseis.cluster.terminal import Display
from daskseis.errors import DaskseisError, warn
from daskseis.graphs import blocks
from daskseis.io.outputs import check_output

_OVERWRITE = "Pass --overwrite (in Python, overwrite=True) to replace it, or write elsewhere."
_NO_ROOM = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))


def store(
    result: xr.DataArray | xr.Dataset,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: bool = True,
) -> Any:
    """Compute a lazy result into `path` block by block, so that a job that is stopped can be resumed.

    It computes on the current ``distributed.Client``, or else on this machine's threads, a few blocks at a
    time, so the survey and the result may both be larger than memory. Called again with the same result, it
    computes only what is missing. Other parameters, changed input files and a second writer are refused, and
    `daskseis.load` refuses a store that is unfinished.

    Parameters
    ----------
    path
        Ends in ``.zarr``, ``.nc`` or ``.sgy``, on a file system that the workers share.
    overwrite
        Replace another result of daskseis. A finished one stays whole until the new one is.
    progress
        Show progress on standard error.

    Returns
    -------
    DataArray or Dataset
        The result, read lazily from `path`; from SEG-Y, as a survey.

    Examples
    --------
    >>> import tempfile
    >>> lazy = xr.DataArray([1.0, 2.0, 3.0], dims="x").chunk(1) ** 2
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     store(lazy, f"{folder}/squares.zarr", progress=False).values
    array([1., 4., 9.])
    """
    with Output(path, overwrite) as output:
        output.write(result, progress)
    return io.open_survey([str(output.path)]) if formats.of(output.path) == "segy" else io.load(output.path)


class Output:
    """One output of a job, and the files beside it. Enter it to be its only writer; leaving it tidies up.

    `command` tells runs of one command line from others: only those may write the same side files again.
    """

    def __init__(self, path: str | os.PathLike[str], overwrite: bool, command: str | None = None) -> None:
        if "://" in os.fspath(path) or os.fspath(path).startswith(("s3:/", "gs:/")):
            raise DaskseisError(
                f"{path}: a job that can be resumed needs a file system, not a URL. "
                "Write to shared storage, or use daskseis.save."
            )
        self.name, self.path = os.fspath(path), Path(path).expanduser().resolve()
        self.overwrite, self.command = overwrite, command
        self._beside: list[str] = []
        self._written: Checkpoint | None = None
        self._locks = contextlib.ExitStack()
        self._locked = False

    def __enter__(self) -> Self:
        if self.path.parent.is_dir():
            self._lock()
        try:
            self.check()
        except BaseException:
            self._locks.close()
            raise
        return self

    def __exit__(self, failure: Any, *_: Any) -> None:
        with self._locks:
            if failure is None and self._written is not None:
                if self._written.root == self.path:
                    made = {name: _digest(name) for name in self._beside if os.path.isfile(name)}
                    self._written.note(beside=made, closed=True)
                else:
                    discard(self._written.root)

    def _lock(self) -> None:
        if not self._locked:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._locks.enter_context(writer_lock(self.path))
            self._locked = True

    @property
    def block_size(self) -> int | None:
        """The block size of the job that is there. Build with it, and the chunks are the same."""
        checkpoint = Checkpoint.of(self.path)
        return (
            None
            if self.overwrite and checkpoint.record.get("closed")
            else checkpoint.record.get("block_size")
        )

    def check(self) -> None:
        """Refuse what can be refused before the result is known."""
        checkpoint = Checkpoint.of(self.path)
        if checkpoint.root != self.path and checkpoint.root.exists() and not checkpoint.record:
            raise DaskseisError(f"{checkpoint.root} is in the way of the job's own store. Move it.")
        if not self.path.exists() or (formats.of(self.path) == "zarr" and formats.is_empty(self.path)):
            return
        if (checkpoint.root == self.path and checkpoint.record) or self._is_delivered(checkpoint):
            return
        if (formats.of(self.path) or self.path.is_dir()) and not formats.is_ours(self.path):
            raise DaskseisError(
                f"{self.name} exists and was not written by daskseis, so it is kept, even with --overwrite. "
                "Write elsewhere, or remove it yourself."
            )
        if not self.overwrite:
            raise DaskseisError(f"{self.name} exists. {_OVERWRITE}")

    def _is_delivered(self, checkpoint: Checkpoint) -> bool:
        stamp = identity.stamps([str(self.path)]).get(str(self.path))
        return stamp is not None and stamp == checkpoint.record.get("delivered")

    def claim(self, path: Path) -> None:
        """Take a file that the command writes itself. If it exists, this job must have written it."""
        name = str(path.expanduser().resolve())
        if name == str(self.path):
            return self.check()
        if os.path.isdir(name):
            raise DaskseisError(f"{path} is a folder. Write elsewhere.")
        if os.path.exists(name) and not self.overwrite:
            record = Checkpoint.of(self.path).record
            known = record.get("beside", {}) if self.command and record.get("command") == self.command else {}
            if name not in known or known[name] not in (None, _digest(name)):
                raise DaskseisError(f"{path} exists. {_OVERWRITE}")
        self._beside.append(name)
        if self._written is not None:
            self._written.note(beside=dict.fromkeys(self._beside))
        return None

    def write(self, result: xr.DataArray | xr.Dataset, progress: bool = True) -> Any:
        """Compute what is missing of `result`, and return it as read from disk, until this output is left."""
        check_output(self.path, True)
        self._lock()
        stored, record, checkpoint, resumed, missing = self._prepare(result)
        self._require_room(stored, checkpoint, resumed, missing)
        display = Display(self.path.name, progress)
        if resumed:
            total = record["blocks"]
            news = f"Resuming {self.name}: {total - len(missing)} of {total} blocks are done."
            display.say(news if missing else f"{self.name} has all its blocks already.")
        with self._explained(checkpoint), contextlib.closing(display):
            planner = Planner(graphs(stored, missing), missing, blocks.block_bytes())
            runner = (
                runners.runner(planner.graph.inputs(record["inputs"]), display.say)
                if missing
                else runners.Threads()
            )
            with contextlib.closing(runner):
                if not resumed:
                    checkpoint.create(stored, record)
                checkpoint.note(command=self.command, beside=dict.fromkeys(self._beside), closed=False)
                if missing:
                    runner.require({str(checkpoint.stage): None})
                    self._fill(checkpoint, stored, planner, runner, display)
            if missing and (now := identity.stamps(list(record["inputs"]))) != record["inputs"]:
                changed = identity.difference(record, record | {"inputs": now})
                raise DaskseisError(
                    f"{self.name} is left unfinished: {changed}. Run it again with --overwrite."
                )
            checkpoint.finish()
            self._written = self._deliver(checkpoint)
        return io.load(self._written.root)

    def estimate(self, result: xr.DataArray | xr.Dataset) -> estimates.Estimate:
        """What `write` would take, after the same checks. It writes nothing."""
        stored, record, checkpoint, resumed, missing = self._prepare(result)
        try:
            self._require_room(stored, checkpoint, resumed, missing)
        except DaskseisError as error:
            warn(str(error))
        return estimates.for_blocks(stored, missing, record["inputs"])

    def _prepare(self, result: Any) -> tuple[xr.Dataset, dict[str, Any], Checkpoint, bool, list[Block]]:
        """What to store, its record, the store, whether that holds this job, and the missing blocks."""
        self.check()
        stored = formats.storable(result, self.path)
        files = identity.input_files(result)
        if str(self.path) in files and formats.of(self.path) != "zarr":
            raise DaskseisError(f"{self.name} is one of the job's inputs. Write elsewhere.")
        everything = output_blocks(stored)
        record = identity.describe(stored, files, str(result.attrs.get("history", "")))
        record["blocks"] = len(everything)
        checkpoint, resumed = self._choose(record)
        return stored, record, checkpoint, resumed, checkpoint.missing(everything) if resumed else everything

    def _require_room(
        self, stored: xr.Dataset, checkpoint: Checkpoint, resumed: bool, missing: list[Block]
    ) -> None:
        needed = sum(block.nbytes for block in missing) if resumed else stored.nbytes
        copied = formats.of(self.path) != "zarr" and not (resumed and self._is_delivered(checkpoint))
        check_output(self.path, True, needed + stored.nbytes * copied)

    def _choose(self, record: dict[str, Any]) -> tuple[Checkpoint, bool]:
        checkpoint = Checkpoint.of(self.path)
        old = checkpoint.record
        if old.get("id") == record["id"] and not (self.overwrite and old.get("closed")):
            return checkpoint, True
        if old and not self.overwrite:
            state = "the result of another job" if checkpoint.complete else "another job, which is unfinished"
            raise DaskseisError(
                f"{self.name} holds {state}: {identity.difference(old, record)}. {_OVERWRITE}"
            )
        if checkpoint.root == self.path and checkpoint.complete:
            checkpoint = Checkpoint(self.path.with_name(f"{self.path.name}.partial"))
        return checkpoint, False

    def _fill(
        self,
        checkpoint: Checkpoint,
        stored: xr.Dataset,
        planner: Planner,
        runner: runners.Runner,
        display: Display,
    ) -> None:
        tracker = Tracker(self.path, checkpoint, stored, output_blocks(stored), list(planner.left))
        execution = Execution(planner, runner, checkpoint.stage, tracker.sketcher)
        page = None
        if (client := runners.current_client()) is not None:
            from daskseis.cluster.dashboard import Page

            page = Page(client)
            if page.link and self.command is None:  # A command has printed it.
                display.say(f"Dashboard: {page.link}")

        def tick(end: str | None = None) -> None:
            if tracker.update(execution, page.link if page else None, end):
                display.show(tracker.status)
                if page is not None:
                    page.show(tracker.status, tracker.preview)

        try:
            tick()
            execution.run(tracker.finished, tick)
        except BaseException:
            with contextlib.suppress(Exception):
                tick("stopped")
            raise
        tick("finished")

    def _deliver(self, checkpoint: Checkpoint) -> Checkpoint:
        """Put the finished result under the output's name."""
        if checkpoint.root == self.path or self._is_delivered(checkpoint):
            return checkpoint
        self.check()
        if formats.of(self.path) == "zarr":
            discard(self.path)
            checkpoint.root.rename(self.path)
            return Checkpoint(self.path)
        draft = checkpoint.folder / f"draft{self.path.suffix}"
        with dask.config.set(scheduler="threads"):  # A single file has a single writer.
            formats.convert(io.load(checkpoint.root), draft)
        checkpoint.note(delivered=identity.stamps([str(draft)])[str(draft)])
        draft.replace(self.path)
        return checkpoint

    @contextlib.contextmanager
    def _explained(self, checkpoint: Checkpoint) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            kept = f"{checkpoint.count()} of {checkpoint.record['blocks']}" if checkpoint.record else "No"
            raise DaskseisError(
                f"there is no room on the disk for {self.name} ({error.strerror}). {kept} blocks are "
                "stored. Make room, and run the same job again to resume."
            ) from None


def _digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
