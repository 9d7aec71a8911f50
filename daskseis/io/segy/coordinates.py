"""From SEG-Y's scaled integers to positions in metres, and telling a stacked section from shot records."""

from __future__ import annotations

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io.segy.trace_extent import Layout
from daskseis.io.segy.trace_headers import GROUPS
from daskseis.io.traces import METRES, Columns, Options, is_constant, is_zero, repeated, select, short
from daskseis.survey import RECEIVER, SOURCE

SCALARS = (0, *(sign * 10**power for power in range(5) for sign in (1, -1)))
_ANGLES = {2: "seconds of arc", 3: "degrees", 4: "degrees, minutes and seconds"}
_MAP = ("source_x", "source_y", "receiver_x", "receiver_y")
EARTH = 4.1e7


def scaled(values: np.ndarray, scalar: np.ndarray) -> np.ndarray:
    """A positive scalar multiplies, a negative one divides, and zero means one. Constants stay `short`."""
    factor = short(scalar).astype(np.float64)
    return (short(values) * np.maximum(factor, 1) if (factor > 1).any() else short(values)) / np.maximum(
        -factor, 1
    )


def all_differ(*columns: np.ndarray) -> bool:
    """Whether no two traces share their values in all of these columns."""
    if columns[0].size > 1 and all(map(is_constant, columns)):
        return False
    order = np.lexsort(columns)
    return bool(np.logical_or.reduce([np.diff(column[order]) != 0 for column in columns]).all())


def positions(
    raw: Columns, used: np.ndarray, layout: Layout, options: Options, notes: list[str]
) -> tuple[Columns, bool]:
    """The six positions, NaN where unknown, and whether the file is a stacked section.

    `used` marks the live seismic traces, whose headers are the ones to trust. Converted fields leave `raw`.
    """
    size = used.size
    # With geometry from outside, header positions only serve to tell shots apart.
    notes = [] if options.has_geometry else notes
    rows = None if short(used).all() else np.flatnonzero(used)
    unit = METRES.get(options.units or "", METRES["ft" if layout.feet else "m"])

    def take(name: str, scalar: str) -> np.ndarray:
        values = scaled(raw.pop(name), raw[scalar])
        wide = short(raw.pop(f"wide {name}", np.zeros(1)))
        return (
            np.where(wide != 0, np.where(np.abs(wide) < 1e30, wide, np.nan), values) if wide.any() else values
        )

    def trusted(columns: Columns) -> Columns:
        return {name: c if rows is None else select(c, rows) for name, c in columns.items()}

    at = {name: repeated(take(name, "coordinate_scalar"), size) for name in (*_MAP, "cdp_x", "cdp_y")}
    scalars = short(raw["elevation_scalar"])
    if (odd := ~np.isin(scalars, SCALARS)).any() and not is_zero(
        *(raw[name] for name in GROUPS["elevations"])
    ):
        notes.append(
            f"the elevation scalar is {scalars[odd][0]}, not a power of ten, but is applied. Pass "
            "headers={'elevation_scalar': None} (or --header elevation_scalar=none) to ignore it."
        )
    buried = {}
    for end in ("source", "receiver"):
        depth, elevation = (take(f"{end}_{part}", "elevation_scalar") for part in ("depth", "elevation"))
        buried[f"{end}_depth"] = repeated(depth * unit, size)
        at[f"{end}_z"] = repeated(depth - elevation if unit == 1 else (depth - elevation) * unit, size)
    stacked = _is_stacked(trusted(raw | at), layout, notes) if options.stacked is None else options.stacked
    if stacked and layout.revision == 0 and not {"cdp_x", "cdp_y"} & set(options.headers):
        _question_midpoints(trusted(raw | at), notes)
    if stacked:
        at = _at_midpoints(at, trusted(at), layout)
    at = {name: at[name] for name in SOURCE + RECEIVER}
    unknown = _unknown(trusted(raw | at), stacked, notes)
    at = _in_metres(at, trusted(raw | at), unit, options, notes) if len(unknown) < 6 else at
    at |= dict.fromkeys(unknown, repeated(np.nan, size))
    if rows is not None:
        _clear_blanks(at, used, raw["coordinate_units"])
    if not stacked and not unknown:
        _check_offsets(trusted(at | {"offset": raw["offset"]}), unit, notes)
    return at | (buried if options.has_geometry else {}), stacked


def _is_stacked(h: Columns, layout: Layout, notes: list[str]) -> bool:
    """Whether each trace is its own place, with no offset."""
    if not is_constant(h["offset"]):
        return False
    sources, receivers, midpoints = (
        not is_zero(h[f"{e}_x"], h[f"{e}_y"]) for e in ("source", "receiver", "cdp")
    )
    if h["offset"].size == 1:
        return not receivers and (
            layout.sorting == 4 or (midpoints and not sources and is_zero(h["channel"]))
        )
    moves = {
        e: not (is_constant(h[f"{e}_x"]) and is_constant(h[f"{e}_y"])) for e in ("source", "receiver", "cdp")
    }
    if sources and receivers:
        if all(np.array_equal(h[f"source_{axis}"], h[f"receiver_{axis}"]) for axis in "xy"):
            stays = (np.diff(h["receiver_x"]) == 0) & (np.diff(h["receiver_y"]) == 0)
            return moves["source"] and not np.diff(h["receiver_z"])[stays].any()  # That would be a borehole.
        # Stacking programs often keep the positions of each gather's first trace.
        summed = layout.sorting == 4 or short(h["fold"]).max() > 1
        return (
            summed and is_zero(h["offset"]) and (all_differ(h["cdp"]) or all_differ(h["cdp_x"], h["cdp_y"]))
        )
    if layout.sorting == 4:
        return True
    if receivers:
        return moves["cdp"] and all(np.array_equal(h[f"cdp_{axis}"], h[f"receiver_{axis}"]) for axis in "xy")
    if sources:
        if moves["cdp"] and all(np.array_equal(h[f"cdp_{axis}"], h[f"source_{axis}"]) for axis in "xy"):
            return True
        if layout.sorting == 1 or not all_differ(h["source_x"], h["source_y"]):
            return False
        notes.append(
            "each trace has its own source position and no receiver position, so it is taken as a section. "
            "Pass stacked=True or False (or --stacked, --unstacked) to settle it."
        )
        return True
    # Revision 0 left the bytes of the midpoint free, so in a field record they may hold anything.
    recorded = (
        not is_zero(h["channel"])
        and not is_zero(h["record"])
        and is_constant(h["record"])
        and is_constant(h["cdp"])
    )
    if moves["cdp"]:
        return not (recorded and layout.sorting == 1)
    if all_differ(h["inline"], h["crossline"]):
        return is_zero(h["channel"]) or is_zero(h["record"])
    return all_differ(h["cdp"]) and (is_zero(h["record"]) or all_differ(h["record"]))


def _question_midpoints(h: Columns, notes: list[str]) -> None:
    """Revision 0 left the bytes of the midpoint free. Many programs use them all the same, and others not."""
    if is_zero(h["cdp_x"], h["cdp_y"]):
        return
    places = {end: h[f"{end}_x"] + 1j * h[f"{end}_y"] for end in ("cdp", "source", "receiver")}
    midpoints, ends = places.pop("cdp"), [at for at in places.values() if at.any()]
    steps, extent = np.abs(np.diff(midpoints)), np.abs(midpoints - midpoints[0]).max()
    if len(ends) == 2 and np.array_equal(ends[0], ends[1]):
        return
    if ends:
        reach = np.abs(ends[0] - ends[-1]).max() + np.abs(ends[0] - ends[0][0]).max()
        doubtful = reach > 0 and np.median(np.abs(midpoints - ends[0])) > reach
    else:
        one_record = not is_zero(h["record"]) and is_constant(h["record"]) and not is_zero(h["channel"])
        doubtful = (one_record and is_constant(h["cdp"])) or (
            steps.size > 7 and 5 * np.median(steps) > extent
        )
    if doubtful:
        notes.append(
            "it is taken as a section at the positions in bytes 181 to 188, but revision 0 leaves those "
            "free, and they do not look like its midpoints. Pass headers={'cdp_x': None, 'cdp_y': None} (or "
            "--header cdp_x=none --header cdp_y=none) to ignore them, or map cdp_x to 181 to confirm it."
        )


def _at_midpoints(at: Columns, trusted: Columns, layout: Layout) -> Columns:
    """Source and receiver both where the section's trace is."""
    present = [e for e in ("source", "receiver", "cdp") if not is_zero(trusted[f"{e}_x"], trusted[f"{e}_y"])]
    same = all(np.array_equal(trusted[f"source_{axis}"], trusted[f"receiver_{axis}"]) for axis in "xy")
    if same and "source" in present and layout.sorting == 1:  # As recorded, perhaps at two depths.
        return at
    ends = ["cdp"] if "cdp" in present and not (same and "source" in present) else present[:2] or ["source"]
    place = {axis: (at[f"{ends[0]}_{axis}"] + at[f"{ends[-1]}_{axis}"]) / 2 for axis in "xy"}
    place["z"] = at["source_z" if is_zero(trusted["receiver_z"]) else "receiver_z"]
    return {f"{end}_{axis}": place[axis] for end in ("source", "receiver") for axis in "xyz"}


def _unknown(h: Columns, stacked: bool, notes: list[str]) -> tuple[str, ...]:
    """The positions whose zeros mean "not set"."""
    no_sources, no_receivers = (is_zero(h[f"{end}_x"], h[f"{end}_y"]) for end in ("source", "receiver"))
    depths = h["receiver_z"]
    if no_sources and no_receivers:
        steps = np.diff(depths[: np.count_nonzero(h["record"] == h["record"][0])])
        down_a_hole = (
            not is_constant(depths)
            and is_constant(h["offset"])
            and not steps.min(initial=0) < 0 < steps.max(initial=0)
        )
        return () if down_a_hole and (stacked or is_zero(h["offset"])) else SOURCE + RECEIVER
    scalar = short(h["coordinate_scalar"])
    reach = {name: float(np.abs(short(h[name])).max()) for name in _MAP}
    if (odd := ~np.isin(scalar, SCALARS)).any():
        absurd = max(reach.values()) > EARTH
        notes.append(
            f"the coordinate scalar is {scalar[odd][0]}, not a power of ten, "
            + (
                "and puts stations off the Earth, so positions are unknown. "
                if absurd
                else "but is applied. "
            )
            + "Pass headers={'coordinate_scalar': None} (or --header coordinate_scalar=none) to ignore it."
        )
        if absurd:
            return SOURCE + RECEIVER
    if no_receivers and is_constant(depths) and not all_differ(h["record"], h["source_x"], h["source_y"]):
        notes.append(
            "its receiver positions are all zero, and are taken as unknown. See geometry= and headers=."
        )
        return RECEIVER
    for absent, names, other in ((no_sources, SOURCE, "receiver"), (no_receivers, RECEIVER, "source")):
        if absent and np.hypot(h[f"{other}_x"], h[f"{other}_y"]).min() > 1e5:
            notes.append(
                f"its {names[0][:-2]} positions are zero while the {other}s are in map coordinates, so they "
                "are taken as unknown. See geometry= and headers=."
            )
            return names
    return ()


def _in_metres(at: Columns, h: Columns, unit: float, options: Options, notes: list[str]) -> Columns:
    """Horizontal positions in metres. Angles need `project`."""
    size = at["source_x"].size
    code = next((code for code in _ANGLES if (short(h["coordinate_units"]) == code).any()), None)
    project = options.project
    if options.units == "degrees":
        project, code = project or options.projection, code or 3
    elif code is not None and options.units is None and project is None and _can_be_angles(h, code):
        project = options.projection
    if project is not None:
        for end in ("source", "receiver"):
            angles = [_degrees(at[f"{end}_{axis}"], code) for axis in "xy"]
            at[f"{end}_x"], at[f"{end}_y"] = (np.asarray(v, np.float64) for v in project(*angles))
        return at
    if code is not None and options.units is None:
        if _can_be_angles(h, code):
            if options.has_geometry:
                return at | dict.fromkeys(_MAP, repeated(np.nan, size))
            raise DaskseisError(
                f"its coordinates are angles ({_ANGLES[code]}). Pass crs= (or --crs EPSG:...) or project= to "
                "turn them into metres, or geometry= (or --geometry); if they are lengths after all, pass "
                "units='m' (or --units m)."
            )
        notes.append(
            f"its coordinates are labelled {_ANGLES[code]} but are too large for angles, so they are taken "
            f"as {'metres' if unit == 1 else 'feet'}. Pass units= (or --units) to say so."
        )
    return at if unit == 1 else at | {name: repeated(short(at[name]) * unit, size) for name in _MAP}


def _can_be_angles(h: Columns, code: int) -> bool:
    east, north = (
        max(np.abs(_degrees(short(h[f"{e}_{a}"]), code)).max() for e in ("source", "receiver")) for a in "xy"
    )
    return bool(east <= 360 and north <= 90)


def _degrees(values: np.ndarray, code: int | None) -> np.ndarray:
    if code == 4:  # DDDMMSS.ss
        size = np.abs(values)
        return np.sign(values) * (size // 10000 + size // 100 % 100 / 60 + size % 100 / 3600)
    return values / 3600 if code == 2 else np.array(values)


def _clear_blanks(at: Columns, used: np.ndarray, units: np.ndarray) -> None:
    """Dead traces often have blank headers. Their zeros are unknown, unless the survey is at the origin."""
    unlabelled = (units == 0) & bool(units[used].all())
    for names in (SOURCE, RECEIVER):
        x, y = at[names[0]], at[names[1]]
        blank = ~used & (x == 0) & (y == 0)
        if blank.any():
            far = np.hypot(x[used], y[used]).min() > max(1e4, np.hypot(np.ptp(x[used]), np.ptp(y[used])))
            blank &= far | (unlabelled & (names == RECEIVER))
            at.update({name: np.where(blank, np.nan, at[name]) for name in names})


def _check_offsets(h: Columns, unit: float, notes: list[str]) -> None:
    """A wrong scalar or unit shows as offsets that differ from those in the offset header."""
    some = {name: column[:: max(1, column.size // 997)] for name, column in h.items()}
    stated = np.abs(some["offset"] * unit)
    sure = stated >= 5
    if sure.sum() < 3 or is_constant(stated):
        return
    east, north, down = (some[r] - some[s] for s, r in zip(SOURCE, RECEIVER, strict=True))
    flat, slant = (
        np.median(d[sure] / stated[sure])
        for d in (np.hypot(east, north), np.hypot(np.hypot(east, north), down))
    )
    if flat > 2 or slant < 0.5:
        notes.append(
            f"its coordinates give offsets {flat:.3g} times those in the offset header. Check the coordinate "
            "scalar and the units; see headers= and units=."
        )
