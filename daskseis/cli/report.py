"""The one-file report of ``daskseis find``."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Sequence

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import daskseis
from daskseis.cli import find_summary
from daskseis.cli.targets import readable
from daskseis.plot import evidence
from daskseis.units import speed_unit
from daskseis.workflows.find import Findings, summary

_DRAWN, _CANDIDATES = 20, 10
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 75em; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } h2 { margin-top: 1.6em }
pre { background: #f4f4f4; padding: 1em; overflow-x: auto }
table { border-collapse: collapse }
th, td { padding: .2em .9em; border-bottom: 1px solid #ddd; text-align: left }
.warning { background: #fff3cd; padding: .5em 1em }
"""


def page(title: str, raw: xr.DataArray, found: Findings, flow: str, warnings: Sequence[str]) -> str:
    """HTML that needs no other file."""
    count = len(found.targets)
    choices = pd.DataFrame(
        [(each.name, each.text, each.reason) for each in found.choices.values()],
        columns=["step", "choice", "why"],
    )
    parts = [
        f"<h1>{html.escape(title)}: {count or 'no'} target{'s' * (count > 1)}</h1>",
        *(f'<p class="warning">{html.escape(text)}</p>' for text in warnings),
        *_targets(found),
        "<h2>Image</h2>",
        _picture(evidence.findings(found), "The image, with targets ringed and reflectors dashed"),
        f"<h2>What could have been seen</h2><p>{summary.LIMIT}</p>",
        _picture(evidence.detection_limit(found), "The detection limit; grey where the survey is blind"),
        _table(summary.limit_by_depth(found.detection_limit), index=False),
        *_candidates(found),
    ]
    if len(found.reflectors):
        parts += [
            "<h2>Reflectors</h2><p>These are not targets. Dips are in degrees.</p>",
            _table(find_summary.reflector_table(found)),
        ]
    for number in range(1, min(count, _DRAWN) + 1):
        parts += [f"<h2>Target {number}</h2>", _picture(evidence.target(found, number), f"Target {number}")]
    parts += [f"<p>The other {count - _DRAWN} targets are not drawn.</p>"] * (count > _DRAWN)
    parts += ["<h2>Records</h2>", _picture(evidence.records(raw, found), "A record before and after")]
    parts += ["<h2>Statics</h2>"]
    if found.statics is None:
        parts += [f"<p>None: {html.escape(found.choices['statics'].reason)}.</p>"]
    else:
        parts += [_picture(evidence.statics(found), "The static of each trace")]
    parts += [
        "<h2>Choices</h2>",
        _table(choices, index=False),
        f"<h2>To repeat this run</h2><pre>{html.escape(flow)}</pre><p>daskseis {daskseis.__version__}</p>",
    ]
    head = f'<meta charset="utf-8"><title>{html.escape(title)}</title><style>{_STYLE}</style>'
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n'
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _targets(found: Findings) -> list[str]:
    if found.targets.empty:
        return [
            "<p>No compact body stands out from the clutter. That rules out only bodies that are stronger "
            "than the detection limit below.</p>"
        ]
    return [
        _table(readable(found.targets)),
        f"<p>Metres, degrees and {speed_unit(found.targets)[1]}. z points down from elevation zero, and "
        "depth from the ground. After &plusmn; comes one standard error, which is that of a point: a body's "
        "image may lie anywhere between its lit face and its centre. At a significance of 3, clutter alone "
        "gives such a peak in about one survey of a thousand.</p>",
        *(f'<p class="warning">{html.escape(note)}</p>' for note in find_summary.notes(found)),
    ]


def _candidates(found: Findings) -> list[str]:
    table = find_summary.candidate_table(found)
    if table.empty:
        return ["<h2>Candidates</h2><p>No other peak came near the threshold.</p>"]
    parts = [
        "<h2>Candidates</h2><p>These peaks were considered and not listed. Clutter alone makes about ten "
        "above a significance of -1, and one above 0.</p>",
        _table(table.head(_CANDIDATES)),
    ]
    if len(rest := table.iloc[_CANDIDATES:]):
        parts.append(f"<details><summary>The other {len(rest)}</summary>{_table(rest)}</details>")
    return parts


def _table(table: pd.DataFrame, index: bool = True) -> str:
    return table.to_html(border=0, index=index, escape=True).replace("+-", "&plusmn;")


def _picture(figure: Figure, words: str) -> str:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=90)
    plt.close(figure)
    return f'<img alt="{words}" src="data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}">'
