"""Sorting traces, in whatever order and files they come, into the (shot, receiver) grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from daskseis.errors import DaskseisError
from daskseis.io.traces import Columns, is_constant, is_zero, listed, repeated, select, short
from daskseis.survey import RECEIVER, SOURCE

# A grid is refused if it has more cells than this, and also this many times more cells than traces.
_SMALL_GRID, _EMPTIEST = 100_000, 20


@dataclass(frozen=True)
class Grid:
    """Which trace goes where."""

    trace: np.ndarray
    """(shot, receiver): a row of the trace table, or -1."""
    lead: np.ndarray
    """For each shot, the trace that gives its source position."""
    shots: np.ndarray
    receivers: np.ndarray
    kept: tuple[str, ...]
    """Header numbers that could not label an axis, and so become coordinates."""


def _ranks(key: np.ndarray) -> np.ndarray:
    """0 for the smallest value, 1 for the next, and so on."""
    if key.dtype.kind == "i" and (span := int(key.max()) - int(key.min())) <= 2 * key.size:
        shifted = np.subtract(key, key.min(), dtype=np.int64)
        present = np.zeros(span + 1, bool)
        present[shifted] = True
        return (np.cumsum(present, dtype=np.int32) - 1)[shifted]
    return np.unique(key, return_inverse=True)[1].astype(np.int32)


def _groups(*keys: np.ndarray) -> np.ndarray:
    """The rank of each trace's combination of `keys`."""
    group = None
    for key in keys:
        if not is_constant(key):
            ranks = _ranks(key)
            group = ranks if group is None else _ranks(group * (np.int64(ranks.max()) + 1) + ranks)
    return np.zeros(keys[0].size, np.int32) if group is None else group


def _occurrence(group: np.ndarray) -> np.ndarray:
    """How many earlier traces are in the same group."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group)
    result = np.empty(group.size, np.int32)
    result[order] = np.arange(group.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return result


def _first(group: np.ndarray, preferred: np.ndarray | None = None) -> np.ndarray:
    """The first trace of each group; the first of the `preferred`, where it has any."""
    if preferred is None or short(preferred).all():
        steps = np.diff(group, prepend=-1)
        if ((steps == 0) | (steps == 1)).all():  # In order, as traces nearly always are.
            return np.flatnonzero(steps)
    rank = np.arange(group.size)
    if preferred is not None:
        rank[~preferred] += group.size
    first = np.full(group.max() + 1, 2 * group.size)
    np.minimum.at(first, group, rank)
    return first % group.size


def _any(group: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """For each trace, whether any in its group is flagged."""
    return (np.bincount(group[flags], minlength=group.max() + 1) > 0)[group]


def arrange(table: Columns, stacked: bool, has_geometry: bool, notes: list[str]) -> Grid:
    """Give every trace of `table` its own cell. Whatever is more than plain sorting is added to `notes`."""
    record, size, kept = table["record"], table["record"].size, []
    if stacked:
        shot, channel = np.arange(size), repeated(1, size)
    else:
        shot = _split_by_source(_groups(table["file"], record), table, has_geometry, notes)
        shot = _split_repeats(_merge_files(shot, table), table, notes)
        channel = _channels(shot, table, notes)
        kept += ["channel"] if channel is not table["channel"] and not is_zero(table["channel"]) else []
    lead = _first(shot, table["live"] if table["live"].any() else None)
    lead = (
        lead
        if table["live"].all()
        else np.where(table["live"][lead], lead, _first(shot, np.isfinite(table["source_x"])))
    )
    numbers = record[lead].astype(np.int64)
    if np.unique(numbers).size == numbers.size and numbers.any():
        order = np.argsort(numbers)
        numbers = numbers[order]
    else:
        order = np.lexsort([_first(shot), numbers, table["file"][lead]])
        if numbers.any():
            values, counts = np.unique(numbers, return_counts=True)
            kept += ["record"]
            notes.append(
                f"{'trace' if stacked else 'field record'} numbers repeat ({listed(values[counts > 1])}), "
                f"so shots are numbered 1 to {numbers.size} in file order. The coordinate 'record' keeps "
                "the old numbers."
            )
        numbers = np.arange(1, numbers.size + 1)

    receiver = _groups(channel)
    shape = (numbers.size, int(receiver.max()) + 1)
    if shape[0] * shape[1] > max(_SMALL_GRID, _EMPTIEST * size):
        raise DaskseisError(
            f"{shape[0]} shots and {shape[1]} channel numbers would make a nearly empty grid for {size} "
            "traces. Pass headers={'channel': None} (or --header channel=none) to number each shot's "
            "traces in order, map 'record' and 'channel' to the right bytes, or pass stacked=True (or "
            "--stacked) for a section."
        )
    trace = np.full(shape, -1, np.int32 if size < 2**31 else np.int64)
    trace[np.argsort(order).astype(np.int32)[shot], receiver] = np.arange(size, dtype=trace.dtype)
    assert np.count_nonzero(trace >= 0) == size, "two traces share a cell"
    return Grid(trace, lead[order], numbers, channel[_first(receiver)].astype(np.int64), tuple(kept))


def _split_by_source(shot: np.ndarray, table: Columns, has_geometry: bool, notes: list[str]) -> np.ndarray:
    """Split records whose traces come from different source positions."""
    live, record = table["live"], table["record"]
    within = shot[1:] == shot[:-1]
    moves = (within & (table[name][1:] != table[name][:-1]) for name in SOURCE)
    if (shot[1:] >= shot[:-1]).all() and not any(map(np.any, moves)):
        return shot
    lead = _first(shot, live)[shot]
    apart = np.zeros(shot.size)
    for name in SOURCE:
        if not is_constant(table[name]):
            step = table[name][lead]
            step -= table[name]
            np.fmax(apart, np.abs(step, out=step), out=apart)
    # A dead trace is not trusted, unless there are no record numbers to go by.
    apart[~live & (record != 0)] = 0
    if not apart.any():
        return shot
    steps = np.sqrt(sum(np.diff(table[name]) ** 2 for name in RECEIVER))
    spacing = np.median(steps[steps > 0]) if (steps > 0).any() else 0
    split = _any(shot, apart > np.where(record == 0, 0, spacing / 2))
    if has_geometry and not is_zero(table["channel"]):
        split &= (record == 0) | _any(shot, _occurrence(_groups(shot, table["channel"])) > 0)
    elif (wanders := (apart > 0) & ~split).any():
        notes.append(
            f"the source position varies by up to {apart[wanders].max():.3g} m within record "
            f"{listed(np.unique(record[wanders]))}; that of the first trace is used."
        )
    if (numbered := split & (record != 0)).any():
        notes.append(
            f"record {listed(np.unique(record[numbered]))} holds several source positions, each now a shot."
        )
    donor = _donors(table)
    return _groups(shot, *(np.where(split, table[name][donor], 0) for name in SOURCE))


def _donors(table: Columns) -> np.ndarray:
    """The trace that gives each one's source: itself or, if it is dead with a blank header, a neighbour."""
    rows = np.arange(table["live"].size)
    blank = ~table["live"]
    for name in (*SOURCE[:2], *RECEIVER[:2]):
        blank = blank & (np.nan_to_num(table[name]) == 0)
    if blank.all():
        return rows
    before = np.maximum.accumulate(np.where(blank, rows[~blank][0], rows))
    after = np.minimum.accumulate(np.where(blank, rows[~blank][-1], rows)[::-1])[::-1]
    channel, record = table["channel"], table["record"]
    begins = (record[before] != record) | ((channel != 0) & (channel <= channel[before]))
    return np.where(begins, after, before)


def _merge_files(shot: np.ndarray, table: Columns) -> np.ndarray:
    """Join the parts of a record that several files share, as receiver gathers and multiple recorders do."""
    lead = _first(shot, table["live"])
    if is_constant(table["file"]) or np.unique(table["record"][lead]).size == lead.size:
        return shot
    merged = _groups(*(table[name][lead] for name in ("record", *SOURCE)))[shot]
    placed = np.isfinite(table["source_x"][lead])[shot]
    # One trace in each file needs no channel number: its receiver position tells it from the others.
    single = (np.bincount(shot) == 1)[shot] & placed
    cell = _groups(
        merged, table["channel"], table["component"], *(np.where(single, table[n], 0) for n in RECEIVER)
    )
    clash = _any(merged, (shot != shot[_first(cell)][cell]) | ((table["record"] == 0) & ~placed))
    return _groups(merged, np.where(clash, shot, 0))


def _collide(shot: np.ndarray, channel: np.ndarray) -> bool:
    """Whether any shot has a channel twice."""
    in_order = (shot[1:] > shot[:-1]) | ((shot[1:] == shot[:-1]) & (channel[1:] > channel[:-1]))
    return not in_order.all() and int(_groups(shot, channel).max()) + 1 < shot.size


def _split_repeats(shot: np.ndarray, table: Columns, notes: list[str]) -> np.ndarray:
    """Split records in which the same channels, at the same places, come again: a shot fired once more."""
    if not _collide(shot, table["channel"]):
        return shot
    turn = _occurrence(_groups(shot, *(table[name] for name in ("channel", "component", *RECEIVER))))
    turn[np.isnan(table["receiver_x"])] = 0
    once, twice = (np.bincount(shot[turn == k], minlength=shot.max() + 1) for k in (0, 1))
    turn[((2 * twice < once) | (once < 2))[shot]] = 0
    if turn.any():
        notes.append(
            f"record {listed(np.unique(table['record'][turn > 0]))} holds the same receivers more than "
            "once. Each pass is taken as a shot; if they are components, map their header with "
            "headers={'code': BYTE}."
        )
    return _groups(shot, turn)


def _channels(shot: np.ndarray, table: Columns, notes: list[str]) -> np.ndarray:
    """Receiver numbers that are distinct within each shot: the channel numbers, if those will do."""
    channel, component = table["channel"], table["component"]
    shots = int(shot.max()) + 1
    running = (
        1 < shots <= shot.size // 2
        and channel[-1] - np.int64(channel[0]) == shot.size - 1
        and (np.diff(channel) == 1).all()
    )
    if is_zero(channel) or running:
        return _occurrence(shot) + 1
    if not _collide(shot, channel):
        return channel
    turn = _occurrence(_groups(shot, component, channel))
    if turn.any():
        first = int(np.argmax(turn > 0))
        notes.append(
            f"channel numbers repeat within a record (first channel {channel[first]} of record "
            f"{select(table['record'], np.array([first]))[0]}), as when each cable starts again. Every "
            "trace is kept: receivers are numbered anew, and the coordinate 'channel' keeps the old "
            "numbers."
        )
    if is_constant(short(component)) and turn.any():
        # Cables may differ in length, so count them by where the numbers start again, if that is unambiguous.
        order = np.argsort(shot, kind="stable")
        restarts = np.cumsum(np.diff(channel[order].astype(np.int64), prepend=0) <= 0)
        cable = np.empty_like(turn)
        cable[order] = restarts - restarts[np.searchsorted(shot[order], shot[order])]
        turn = cable if cable.max() == turn.max() else turn
    return _groups(component, turn, channel) + 1
