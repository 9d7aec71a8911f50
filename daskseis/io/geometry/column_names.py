"""What the label of a table's column means, whatever it is called."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import NamedTuple

from daskseis.io.geometry.delimited import LENGTHS

PLACE = {
    "x": "x easting east xcoord xcoordinate utmx utme utmeasting",
    "y": "y northing north ycoord ycoordinate utmy utmn utmnorthing",
    "z": "z",
    "elevation": "elevation elev altitude height topography topo",
    "depth": "depth holedepth burial",
}
ANGLES = {"longitude": "lon long longitude", "latitude": "lat latitude"}
TIMES = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6}
_ENDS = {
    "source": ("source", "shot", "src", "s"),
    "receiver": ("receiver", "geophone", "group", "rec", "r", "g"),
}


def _by_word(spellings: Mapping[str, str]) -> dict[str, str]:
    return {word: name for name, words in spellings.items() for word in words.split()}


def _with_ends(spellings: Mapping[str, str]) -> dict[str, str]:
    return dict(spellings) | {
        f"{end}_{name}": " ".join(prefix + word for prefix in prefixes for word in words.split())
        for end, prefixes in _ENDS.items()
        for name, words in spellings.items()
    }


_EXACT = _by_word(
    _with_ends(PLACE)
    | {
        "file": "file filename",
        "shot": "shot source",
        "record": "record ffid fieldrecord fldr",
        "receiver": "receiver geophone",
        "channel": "channel chan ch tracf trace",
        "station": "station point stn peg",
        "source_station": "sourcestation shotstation shotpoint sourcepoint sp",
        "receiver_station": "receiverstation receiverpoint geophonestation",
        "first_station": "firststation firstgeophone firstreceiver",
        "is_receiver": "isreceiver isgeophone",
        "kind": "kind type",
        "t0": "t0 starttime timeoffirstsample",
    }
)
# These give way to a column with an exact name.
_LOOSE = _by_word(
    _with_ends(ANGLES | {"elevation": "alt level reducedlevel"})
    | {"distance": "distance dist chainage fibredistance fiberdistance", "units": "unit units lengthunit"}
) | {"rl": "elevation"}
# For continuous records, whose shots have a time of day and whose stations have names.
_CLOCKED = _by_word(
    {
        "time": "time shottime datetime timestamp origintime firetime firingtime timebreak triggertime "
        "utc gmt timeofday shotdatetime",
        "date": "date shotdate",
        "station": "sta name code node serial stationcode stationname",
        "network": "network net",
    }
)
# Words that say how something was measured, and not what it is.
_QUALIFIER = re.compile(
    r"utm\w*|zone\w*|\d+[ns]?|epsg\d*|wgs\d*|nad\d*|navd\d*|etrs\d*|gps|gnss|rtk|coords?|coordinates?|pos"
    r"|position|map|grid|ortho|orthometric|a?msl|asl|above|mean|sea|surface|ground|deg|degrees?|decimal|dd"
)
_CLOCK_QUALIFIER = re.compile("utc|gmt|local|iso")
_LOOKS_PLACED = re.compile(
    r"(^|\W)[xyzh](\W|$)|east|north|elev|height|altit|depth|topo|\blat|\blon|coord|\bpos\b|position|chainage"
    r"|dist|unit|utm|datum|level|\ba?m?sl\b|wert\b|h(ö|oe)he|\bcota\b"
)


class Meaning(NamedTuple):
    """A column's standard name, the unit in its label, and whether the label is a usual spelling."""

    key: str | None
    unit: str
    exact: bool = True


def meaning(label: str, clocked: bool = False) -> Meaning:
    """What a label such as ``Easting (ft)``, ``shot no.`` or ``y_utm_m`` stands for."""
    label = label.casefold()
    bracketed = re.search(r"[(\[]([^)\]]*)[)\]]", label)
    inside = re.findall(r"[^\W_]+", bracketed[1]) if bracketed else []
    words = re.findall(r"[^\W_]+", re.sub(r"[(\[][^)\]]*[)\]]", " ", label))
    unit = "".join(inside)
    if unit not in LENGTHS and not unit.startswith("deg"):
        unit = "".join(word for word in inside if not _QUALIFIER.fullmatch(word))
    if len(words) > 1 and (words[-1] in LENGTHS or words[-1] in TIMES):
        unit = words.pop()
        words = words[:-1] if len(words) > 1 and words[-1] == "in" else words
    if key := _lookup(words, _EXACT):
        return Meaning(key, unit)
    names = _EXACT | _LOOSE | (_CLOCKED if clocked else {})
    if key := _lookup(words, names):
        return Meaning(key, unit, False)
    unit = unit or next((word for word in words[1:] if word in LENGTHS and word != "in"), "")
    core = [word for word in words if not (_QUALIFIER.fullmatch(word) or word == unit)]
    core = [word for word in core if not (clocked and _CLOCK_QUALIFIER.fullmatch(word))]
    core = core[:-1] if len(core) > 1 and core[-1] == "level" else core
    key = _lookup(core, names) or _lookup(["".join(core).removesuffix("s")], names)
    placed = key is not None and key.rpartition("_")[2] in (*PLACE, *ANGLES, "time", "date", "distance")
    return Meaning(key if placed else None, unit, False)


def _lookup(words: list[str], names: Mapping[str, str]) -> str | None:
    word = "".join(words)
    return names.get(word) or names.get(re.sub("(number|num|no|nr|id)$", "", word))


def looks_placed(label: str) -> bool:
    """Whether a label may be that of a position, a height or their unit."""
    return bool(_LOOKS_PLACED.search(label.casefold().replace("_", " "))) or meaning(label).unit in LENGTHS
