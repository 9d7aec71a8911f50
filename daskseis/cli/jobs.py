"""Where a heavy command runs, and where its result goes."""

from __future__ import annotations

import functools
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from daskseis.errors import DaskseisError


@dataclass(frozen=True)
class Job:
    """One run of a heavy command. Inside the command, Dask computes wherever the options say."""

    out: Path
    overwrite: bool = False
    dry_run: bool = False

    def beside(self, suffix: str) -> Path:
        """A file next to the output, such as NAME.png. Ask before computing: one that exists is refused."""
        path = self.out.with_name(self.out.stem + suffix)
        if path.exists() and not self.overwrite:
            raise DaskseisError(f"{path} exists. Pass --overwrite to replace it, or choose another --out.")
        return path

    def write(self, result: Any) -> Any:
        """Compute a lazy DataArray or Dataset into the output, with progress, and return it read back."""
        from dask.callbacks import Callback
        from dask.utils import format_bytes
        from rich.console import Console
        from rich.progress import Progress

        from daskseis import io

        self.beside(self.out.suffix)
        folder = next(parent for parent in self.out.resolve().parents if parent.exists())
        if result.nbytes > (free := shutil.disk_usage(folder).free):
            raise DaskseisError(
                f"{self.out} needs {format_bytes(result.nbytes)}, but its disk has {format_bytes(free)} "
                "free. Make room, write elsewhere, or ask for a smaller result."
            )
        with Progress(console=Console(stderr=True)) as progress:
            bar = progress.add_task(self.out.name)

            def advance(key: Any, value: Any, graph: Any, state: Any, worker: Any) -> None:
                total = sum(len(state[kind]) for kind in ("finished", "ready", "waiting", "running"))
                progress.update(bar, completed=len(state["finished"]), total=total)

            with Callback(posttask=advance):
                if self.out.suffix.lower() in (".sgy", ".segy"):
                    result = result.persist()
                    io.write_segy(result, self.out, overwrite=self.overwrite)
                    return result
                io.save(result, self.out, overwrite=self.overwrite)
        return io.load(self.out)


def heavy(function: Callable[..., None]) -> Callable[..., None]:
    """Add ``--out`` and the options of a long job to a command, which receives them as ``job: Job``."""

    @click.option("--out", required=True, type=click.Path(path_type=Path), help="Where the result goes.")
    @click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
    @functools.wraps(function)
    def command(out: Path, overwrite: bool, **others: Any) -> None:
        function(job=Job(out, overwrite), **others)

    return command
