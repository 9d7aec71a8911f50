"""The text header that we write, and what we read back from it."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Mapping, Sequence

_SIGNATURE = "Written by daskseis"
DEPTH_MARK = "DEPTH SECTION: one millisecond stands for one metre"
_CARDS, _WIDTH, _PIECE = 38, 76, 64
# The kinds of EBCDIC disagree on these characters, so other programs would show them wrongly.
_PORTABLE = str.maketrans("[]!|^", "()./'")
_KEPT = ("line", "crs", "wave", "time_zero", "image")


def is_ours(text: str) -> bool:
    """Whether `write` made this text header."""
    return text[4:].startswith(_SIGNATURE)


def write(version: str, facts: Sequence[str], kept: Mapping[str, str], history: str) -> bytes:
    """Forty cards: `facts` for people, `kept` for `read`, and as much of the history's end as fits."""
    lines = [f"{_SIGNATURE} {version}", *facts]
    for key in _KEPT:
        value = str(kept.get(key, ""))
        if key == "line" and value:
            value = json.dumps(json.loads(value), separators=(",", ":")).translate(_PORTABLE)
        if value.isascii() and value == value.translate(_PORTABLE) and len(value) <= 5 * _PIECE:
            lines += [f"{key.upper()}> {value[at : at + _PIECE]}" for at in range(0, len(value), _PIECE)]
    steps = [part for line in history.splitlines() for part in textwrap.wrap(line, _WIDTH)]
    lines += steps[len(lines) - _CARDS :]
    lines += [""] * (_CARDS - len(lines)) + ["SEG Y REV1", "END TEXTUAL HEADER"]
    text = "".join(f"C{number:2d} {line:{_WIDTH}.{_WIDTH}}" for number, line in enumerate(lines, 1))
    return "".join(c if " " <= c <= "~" else "?" for c in text.translate(_PORTABLE)).encode("cp037")


def read(text: str) -> dict[str, str]:
    """What `write` was given to keep."""
    kept: dict[str, str] = {}
    for at in range(0, len(text) * is_ours(text), 80):
        key, mark, value = text[at + 4 : at + 80].partition("> ")
        if mark and key.lower() in _KEPT:
            kept[key.lower()] = kept.get(key.lower(), "") + value[:_PIECE]
    kept = {key: value.strip() for key, value in kept.items()}
    return kept | ({"line": kept["line"].replace("(", "[").replace(")", "]")} if "line" in kept else {})
