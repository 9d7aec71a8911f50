"""Where a heavy command runs, and where its result goes."""

from __future__ import annotations

import functools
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

    def beside(self, suffix: str) -> Path:
        """A file next to the output, such as NAME.png. Ask before computing: one that exists is refused."""
        path = self.out.with_name(self.out.stem + suffix)
        if path.exists() and not self.overwrite:
            raise DaskseisError(f"{path} exists. Pass --overwrite to replace it, or choose another --out.")
        return path

    def write(self, result: Any) -> Any:
        """Compute a lazy DataArray or Dataset into the output, with progress, and return it read back."""
        from daskseis import io

        self.beside(self.out.suffix)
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
