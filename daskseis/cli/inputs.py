"""The FILES argument and the options that say how to read them."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class SurveyFiles:
    """Files named on the command line, and the options for `open_survey`."""

    paths: tuple[str, ...]
    options: dict[str, Any] = field(default_factory=dict)

    def open(self) -> xr.DataArray:
        """The lazy survey."""
        from daskseis.io import open_survey

        return open_survey(list(self.paths), **self.options)


def survey_input(function: Callable[..., None]) -> Callable[..., None]:
    """Add FILES and the reading options to a command, which receives them as ``files: SurveyFiles``."""

    @click.argument("files", nargs=-1, required=True)
    @functools.wraps(function)
    def command(files: tuple[str, ...], **others: Any) -> None:
        function(files=SurveyFiles(files), **others)

    return command
