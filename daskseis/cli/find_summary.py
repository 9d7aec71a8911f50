"""What ``daskseis find`` prints at its end, and the tables that its report shares."""

from __future__ import annotations

import textwrap

import click
import pandas as pd

from daskseis.cli.targets import echo_targets, short
from daskseis.units import speed_unit
from daskseis.workflows.find import Findings, summary

_REFLECTORS, _CANDIDATES, _WIDTH = 10, 3, 110


def reflector_table(found: Findings) -> pd.DataFrame:
    """Return the reflectors as text, numbered R1, R2, ..."""
    table = found.reflectors.map(lambda value: f"{value:.4g}" if abs(value) < 10_000 else f"{value:.0f}")
    return table.set_axis([f"R{number + 1}" for number in range(len(table))])


def candidate_table(found: Findings) -> pd.DataFrame:
    """Return the candidates as text, numbered C1, C2, ..."""
    table = found.candidates
    shown = table.filter(["x", "y", "z"]).map(
        lambda value: f"{value:.4g}" if abs(value) < 1000 else f"{value:.0f}"
    )
    shown["velocity"] = (table["velocity"] / speed_unit(table)[0]).map(short)
    shown["significance"] = table["significance"].map("{:.1f}".format)
    shown["reason"] = table["reason"]
    return shown.set_axis([f"C{number + 1}" for number in range(len(table))])


def notes(found: Findings) -> list[str]:
    """Return what is ambiguous in the targets' positions."""
    return summary.ambiguity_notes(found.ambiguities)


def echo(found: Findings, threshold: float) -> None:
    """Print the targets, the first reflectors and candidates, and the detection limit."""
    if found.targets.empty:
        click.echo()
    echo_targets(found.targets, threshold)
    if found.targets.empty:
        click.echo("That rules out only bodies that are stronger than the detection limit below.\n")
    for note in notes(found):
        click.echo(textwrap.fill(note, _WIDTH) + "\n")
    if count := len(found.reflectors):
        click.echo(f"{count} reflector{'s' * (count > 1)} (metres, degrees):")
        click.echo(reflector_table(found).head(_REFLECTORS).to_string() + "\n")
    if count := len(found.candidates):
        first = f", of which the first {_CANDIDATES} are" if count > _CANDIDATES else ""
        click.echo(f"{count} candidate{'s' * (count > 1)} not listed{first}:")
        click.echo(candidate_table(found).head(_CANDIDATES).to_string() + "\n")
    click.echo(summary.LIMIT)
    click.echo(summary.limit_by_depth(found.detection_limit).to_string(index=False) + "\n")
