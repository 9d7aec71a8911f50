"""The ``daskseis`` command.

Each module in `commands` holds one ``command``. They import the library inside their functions, so that
``--help`` answers at once.
"""

from __future__ import annotations

import importlib
import pkgutil
import warnings
from typing import Any

import click

import daskseis
from daskseis.cli import commands
from daskseis.errors import DaskseisError, DaskseisWarning


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return importlib.import_module(f"{commands.__name__}.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> Any:
        """Run the command, and turn bad input into one line instead of a traceback."""
        with warnings.catch_warnings():
            warnings.simplefilter("default", DaskseisWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (DaskseisError, OSError, MemoryError) as error:
                if ctx.params["traceback"]:
                    raise
                named = isinstance(error, OSError) and error.filename and error.strerror
                message = f"{error.filename}: {error.strerror}." if named else str(error)  # type: ignore[union-attr]
                raise click.ClickException(message or "out of memory.") from None


@click.group(
    cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110}
)
@click.version_option(daskseis.__version__, prog_name="daskseis")
@click.option("--traceback", is_flag=True, help="Show Python's traceback for an error.")
def main(traceback: bool) -> None:
    """Active-source seismic array processing on Dask. Units are metres, seconds, hertz and degrees."""
