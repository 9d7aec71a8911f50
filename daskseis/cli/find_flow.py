"""The flow file that repeats a run of ``daskseis find``."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from daskseis.cli.cleaning import Cleaning
from daskseis.cli.inputs import SurveyFiles
from daskseis.io import discovery
from daskseis.workflows.find.choices import Choices, FindOptions


def text(
    path: Path,
    files: SurveyFiles,
    before: Cleaning,
    statics: Path | None,
    asked: FindOptions,
    choices: Choices,
) -> str:
    """TOML to be kept at `path`, in which every choice is spelled out. `before` is what was done first."""

    def place(name: Any) -> str:
        try:
            return str(name) if "://" in str(name) else Path(os.path.relpath(name, path.parent)).as_posix()
        except ValueError:  # Another drive.
            return Path(name).resolve().as_posix()

    options = dict(files.options)
    for key, value in options.items():  # A flow knows only one table's name as relative to itself.
        names = value if isinstance(value, tuple) else [value]
        if all(isinstance(name, str | Path) and os.path.exists(name) for name in names):
            whole = [os.path.abspath(name) for name in names]
            options[key] = (
                place(value[0])
                if key == "geometry" and len(value) == 1
                else whole
                if names is value
                else whole[0]
            )
    lines = [f"# daskseis run {json.dumps(path.name)}", "", "[[input]]"]
    lines += _pairs(
        {"files": [place(name) for name in sorted(files.paths, key=discovery.natural)], **options}
    )
    if statics is not None:
        lines += ["", "[[input]]", *_pairs({"name": "statics", "files": place(statics)})]
    for step in _steps(before):
        lines += ["", "[[step]]", *_pairs(step)]
    lines += ["", "[[step]]", 'call = "find_scatterers"']
    for choice in choices.values():
        value = choice.text if ":" in choice.text and np.ndim(choice.value) == 1 else choice.value
        if choice.name == "statics":  # Whether they apply is found out again, as they are.
            value = {"from": "statics"} if statics else asked.statics is not False
        if value is not None:
            lines.append(f"{_pairs({choice.name: value})[0]}  # {choice.reason}")
    beam = {"receiver_aperture" if key == "aperture" else key: value for key, value in asked.beam.items()}
    lines += _pairs(
        beam
        | {
            "max_error": beam.get("max_error") or 0,
            "threshold": asked.threshold,
            "out": f"{path.stem}.again.csv",
        }
    )
    return "\n".join(lines) + "\n"


def _steps(before: Cleaning) -> list[dict[str, Any]]:
    steps: list[dict[str, Any]] = []
    if before.notch is not None:
        steps.append({"call": "notch", **dict(zip(("frequency", "harmonics"), before.notch, strict=False))})
    if before.gain is not None:
        steps.append({"call": "gain", "power": before.gain})
    if before.fan is not None:
        steps.append({"call": "fk_filter", "min_velocity": before.fan})
    if before.decon is not None:
        lengths = dict(zip(("operator_length", "gap"), before.decon, strict=False))
        steps.append(
            {"call": "deconvolve", **lengths, "time_range": before.decon_window, "by": before.decon_by}
        )
    return steps


def _pairs(values: dict[str, Any]) -> list[str]:
    return [
        f"{key if key.isidentifier() else _value(key)} = {_value(value)}"
        for key, value in values.items()
        if value is not None
    ]


def _value(value: Any) -> str:
    if isinstance(value, dict):
        named = {key: "none" if each is None else each for key, each in value.items()}
        return f"{{ {', '.join(_pairs(named))} }}"
    if isinstance(value, list | tuple | np.ndarray):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value.item() if isinstance(value, np.generic) else value, ensure_ascii=False)
