"""Computing a result into a store that a later run can finish."""

from __future__ import annotations

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

import dask
import xarray as xr

from daskseis import arguments, io
from daskseis.cluster import estimates, formats, identity
from daskseis.cluster.execution import NO_ROOM, execute
from daskseis.cluster.progress import Tracker
from daskseis.cluster.scheduling import current_executor
from daskseis.cluster.terminal import Display
from daskseis.errors import DaskseisError, warn
from daskseis.io.outputs import check_output
from daskseis.io.store.checkpoint import Block, Checkpoint, output_blocks, skeleton
from daskseis.io.store.locations import Location
from daskseis.io.store.locks import writer_lock
from daskseis.io.store.replacement import discard, move
from daskseis.io.store.save_load import OWN, open_stored

OVERWRITE = "Pass --overwrite (in Python, overwrite=True) to replace it, or write elsewhere."


class Output:
    """One output of a job, and the files beside it. Enter it to be its only writer; leaving it tidies up.

    For a `command`, `overwrite` allows replacing a result, but one that is the same is not computed again.
    """

    def __init__(
        self, path: str | os.PathLike[str], overwrite: bool, *, command: bool = False, progress: bool = True
    ) -> None:
        self.name, self.path = os.fspath(path), Location.of(path)
        if self.path.remote and formats.of(self.path) != "zarr":
            raise DaskseisError(f"{path}: only a Zarr store can be written to a URL. End its name in .zarr.")
        self.overwrite, self.command = arguments.flag("overwrite", overwrite), command
        self.display = Display(self.path.name, progress, announced=command)
        self._beside: list[str] = []
        self._written: Checkpoint | None = None
        self._locks = contextlib.ExitStack()
        self._require_held: Callable[[], None] = lambda: None
        self.is_locked = False

    def __enter__(self) -> Self:
        if self.path.remote or Path(self.path).parent.is_dir():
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
                self._require_held()
                if self._written.root == self.path:
                    self.close_side_files()
                else:
                    discard(self._written.root)

    def close_side_files(self) -> None:
        """Record the files beside the output as this job's. Those of an output at a URL are copied there."""
        made = {name: Path(name).read_bytes() for name in self._beside if os.path.isfile(name)}
        for name, data in made.items() if self.path.remote else ():
            self.path.with_name(Path(name).name).write(data)
        checkpoint = Checkpoint(self.path)
        digests = {name: hashlib.sha256(data).hexdigest() for name, data in made.items()}
        earlier = {name: each for name, each in checkpoint.record.get("beside", {}).items() if each}
        checkpoint.note(beside=earlier | digests, closed=True)

    def _lock(self) -> None:
        if not self.is_locked:
            self.path.with_name("").mkdir()
            self._require_held = self._locks.enter_context(writer_lock(self.path))
            self.is_locked = True

    def check(self) -> None:
        """Refuse what can be refused before the result is known."""
        checkpoint = Checkpoint.of(self.path)
        other = checkpoint.root != self.path
        if (
            other
            and checkpoint.root.exists()
            and not (checkpoint.record or formats.is_marked(checkpoint.root))
        ):
            raise DaskseisError(f"{checkpoint.root} is in the way of the job's own store. Move it.")
        if not self.path.exists() or (formats.of(self.path) == "zarr" and formats.is_empty(self.path)):
            return
        grows = "growth" in checkpoint.record and formats.is_marked(self.path)
        if (not other and checkpoint.record) or self._is_delivered(checkpoint) or grows:
            return
        if (formats.of(self.path) or os.path.isdir(self.path)) and not formats.is_ours(self.path):
            raise DaskseisError(
                f"{self.name} exists and was not written by daskseis, so it is kept, even with --overwrite. "
                "Write elsewhere, or remove it yourself."
            )
        if not self.overwrite and not (self.command and not checkpoint.record and formats.job_in(self.path)):
            raise DaskseisError(f"{self.name} exists. {OVERWRITE}")

    def _is_delivered(self, checkpoint: Checkpoint) -> bool:
        stamp = checkpoint.record.get("delivered")
        return stamp is not None and tuple(stamp) == self.path.stamp()

    def claim(self, path: Path) -> None:
        """Take a file that the command writes itself. If it exists, it must be as this job left it."""
        name = str(path.expanduser().resolve())
        if name == str(self.path):
            return self.check()
        if os.path.isdir(name):
            raise DaskseisError(f"{path} is a folder. Write elsewhere.")
        known = Checkpoint.of(self.path).record.get("beside", {})
        there = [Location(name), self.path.with_name(path.name)][: 1 + self.path.remote]
        for file in there if not (self.overwrite or name in self._beside) else ():
            if (data := file.read()) is not None and known.get(name, "") not in (
                None,
                hashlib.sha256(data).hexdigest(),
            ):
                raise DaskseisError(f"{file if file.remote else path} exists. {OVERWRITE}")
        self._beside += [name] * (name not in self._beside)
        if self._written is not None:
            self._open_side_files(self._written)
        return None

    def _open_side_files(self, checkpoint: Checkpoint) -> None:
        beside = checkpoint.record.get("beside", {}) | dict.fromkeys(self._beside)
        checkpoint.note(beside=beside, closed=False)

    def require_room(self, size: int) -> None:
        """Refuse an output of this many bytes if its disk lacks the room."""
        if not self.path.remote:
            check_output(self.path, True, size)

    def write(self, result: xr.DataArray | xr.Dataset, kept: Any = None, growth: Any = None) -> Any:
        """Compute what is missing of `result`, and return it as read from disk, until this output is left.

        `kept` variables are stored with it, but `load` hides them. A sweep that grows also adds a `growth`
        record, and replaces what it grew from.
        """
        self.require_room(0)
        self._lock()
        stored, record = self._describe(result, kept, growth)
        if self.command and formats.job_in(self.path) == record["id"] and not Checkpoint.of(self.path).record:
            self.display.say(f"{self.name} holds this result already.")
            return io.load(self.path)
        checkpoint, resumed, every, missing = self._prepare(stored, record)
        if resumed:
            news = f"Resuming {self.name}: {len(every) - len(missing)} of {len(every)} blocks are done."
            self.display.say(news if missing else f"{self.name} has all its blocks already.")
        self._require_room(stored, checkpoint, resumed, missing)
        files = skeleton(stored)
        with self._explained(checkpoint), contextlib.closing(self.display):
            executor = current_executor(record["inputs"]) if missing else None
            self._require_held()
            if not resumed:
                checkpoint.create(record | {"beside": dict.fromkeys(self._beside)})
            self._open_side_files(checkpoint)
            if executor is not None:
                stage = checkpoint.stage(stored, files)
                executor.require({str(stage.folder): None})
                tracker = Tracker(self.path, checkpoint, stored, every, missing)
                tracker.catch_up(files)
                with self.display.following(tracker, executor) as tick:
                    execute(stored, stage, executor, tracker, tick)
                if changed := identity.changed(record["inputs"]):
                    raise DaskseisError(
                        f"{self.name} is left unfinished: its input {changed} has changed since. "
                        "Run it again with --overwrite."
                    )
            self._require_held()
            checkpoint.finish(files)
            self._written = self.deliver(checkpoint)
        return io.load(self._written.root)

    def kept(self) -> xr.Dataset:
        """Return the `kept` variables of what was written. A file that held the result already has none."""
        if self._written is None:
            return xr.Dataset()
        stored = open_stored(self._written.root)
        return stored[[name for name in stored.data_vars if str(name).startswith(OWN)]]

    def reopen(self) -> Any:
        """What `write` would return, where the caller knows that the store holds the result."""
        self._written = Checkpoint(self.path)
        self._open_side_files(self._written)
        return io.load(self.path)

    def estimate(self, result: Any, kept: Any = None, growth: Any = None) -> estimates.Estimate:
        """What `write` would take, after the same checks. It writes nothing."""
        stored, record = self._describe(result, kept, growth)
        checkpoint, resumed, _, missing = self._prepare(stored, record)
        try:
            self._require_room(stored, checkpoint, resumed, missing)
        except DaskseisError as error:
            warn(str(error))
        return estimates.for_blocks(stored, missing)

    def _describe(self, result: Any, kept: Any, growth: Any) -> tuple[xr.Dataset, dict[str, Any]]:
        self.check()
        stored = formats.storable(result, self.path, kept)
        record = identity.describe(stored, str(result.attrs.get("history", "")))
        if str(self.path) in record["inputs"] and formats.of(self.path) != "zarr":
            raise DaskseisError(f"{self.name} is one of the job's inputs. Write elsewhere.")
        return stored, record | ({"growth": growth} if growth else {})

    def _prepare(
        self, stored: xr.Dataset, record: dict[str, Any]
    ) -> tuple[Checkpoint, bool, list[Block], list[Block]]:
        """The store, whether it holds this job, the job's blocks, and the missing ones."""
        every, checkpoint = output_blocks(stored), Checkpoint.of(self.path)
        old, record["blocks"] = checkpoint.record, len(every)
        if old.get("id") == record["id"] and not (self.overwrite and old.get("closed") and not self.command):
            if not (missing := checkpoint.missing(every)) or not checkpoint.complete:
                return checkpoint, True, every, missing
            if not self.overwrite:
                raise DaskseisError(f"{self.name} has lost {len(missing)} of its blocks. {OVERWRITE}")
        elif old and not (self.overwrite or "growth" in record):
            state = "the result of another job" if checkpoint.complete else "another job, which is unfinished"
            raise DaskseisError(f"{self.name} holds {state}: {identity.difference(old, record)}. {OVERWRITE}")
        elif not (old or self.overwrite) and formats.job_in(self.path):
            raise DaskseisError(f"{self.name} exists, and holds the result of another job. {OVERWRITE}")
        if checkpoint.root == self.path and checkpoint.complete:
            checkpoint = Checkpoint(self.path.with_name(f"{self.path.name}.partial"))
        return checkpoint, False, every, every

    def _require_room(
        self, stored: xr.Dataset, checkpoint: Checkpoint, resumed: bool, missing: list[Block]
    ) -> None:
        needed = sum(block.nbytes for block in missing) if resumed else stored.nbytes
        copied = formats.of(self.path) != "zarr" and not (resumed and self._is_delivered(checkpoint))
        self.require_room(needed + stored.nbytes * copied)

    def deliver(self, checkpoint: Checkpoint) -> Checkpoint:
        """Put a finished result under the output's name."""
        if checkpoint.root == self.path or self._is_delivered(checkpoint):
            return checkpoint
        self.check()
        if formats.of(self.path) == "zarr":
            move(checkpoint.root, self.path)
            return Checkpoint(self.path)
        with tempfile.TemporaryDirectory(dir=checkpoint.folder) as folder:
            draft = Path(folder, self.path.name)
            with dask.config.set(scheduler="threads"):  # A single file has a single writer.
                formats.convert(io.load(checkpoint.root), draft, checkpoint.record["id"])
            checkpoint.note(delivered=Location(str(draft)).stamp())
            draft.replace(self.path)
        return checkpoint

    @contextlib.contextmanager
    def _explained(self, checkpoint: Checkpoint) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in NO_ROOM:
                raise
            kept = f"{checkpoint.count()} of {checkpoint.record['blocks']}" if checkpoint.record else "No"
            raise DaskseisError(
                f"there is no room on the disk for {self.name} ({error.strerror}). {kept} blocks are "
                "stored. Make room, and run the same job again to resume."
            ) from None
