"""The times of shots, as logs and spreadsheets write them, in nanoseconds since 1970 UTC."""

from __future__ import annotations

import datetime
import decimal
import re
import zoneinfo
from typing import Any

import numpy as np

from daskseis.errors import DaskseisError, warn
from daskseis.io.geometry.station_tables import Table

SECOND = 10**9
_CLOCK = re.compile(
    r"(?P<date>.+?)[T ,:_-]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(:(?P<second>\d\d)([.,:](?P<part>\d+))?)?"
    r" *(?P<half>[AP]M)? *(?P<zone>Z|UTC|GMT|(UTC|GMT)?[+-]\d\d?(:?\d\d)?)?",
    re.IGNORECASE,
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# GPS time has run this many seconds ahead of UTC since the leap second before this year.
_GPS_AHEAD, _GPS_SINCE = 18, 2017
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_SPREADSHEET_DAY_ZERO = datetime.date(1899, 12, 30)
_ISO = "Write it as 2024-05-27 16:59:59.250."


def shown(time: int) -> str:
    """A time, for messages."""
    return str(np.datetime64(int(time), "ns").astype("M8[s]")).replace("T", " ")


def zone(name: Any) -> datetime.tzinfo:
    """The time zone "Europe/Oslo", "UTC", "+02:00" or "GPS"."""
    if isinstance(name, datetime.tzinfo):
        return name
    text = str(name).strip()
    if text.upper() in ("Z", "UTC", "GMT", "GPS"):
        return datetime.timezone(
            datetime.timedelta(seconds=_GPS_AHEAD * (text.upper() == "GPS")), text.upper()
        )
    try:
        if found := re.fullmatch(r"(?:UTC|GMT)?([+-])(\d\d?):?(\d\d)?", text.upper()):
            offset = datetime.timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
            return datetime.timezone(offset if found[1] == "+" else -offset)
        return zoneinfo.ZoneInfo(text)
    except KeyError, OSError, ValueError:
        raise DaskseisError(
            f"timezone {name!r} is not known. Give a name such as 'Europe/Oslo', 'UTC' or 'GPS', or '+02:00'."
        ) from None


def read(table: Table, timezone: Any) -> np.ndarray:
    """The column ``time``, after ``date`` if there is one."""
    cells: Any = table.columns.get("time", table.columns.get("date", np.zeros(0)))
    if {"time", "date"} <= set(table.columns):
        # A spreadsheet's dates come with a time of midnight.
        days = (re.sub(r"[ T]00:00(:00)?$", "", day) for day in table.columns["date"])
        cells = [
            t if _CLOCK.fullmatch(t) and len(t) > 18 else f"{d} {t}" for d, t in zip(days, cells, strict=True)
        ]
    label = table.labels.get("time", table.labels.get("date", ""))
    labelled = re.search("utc|gmt", label, re.IGNORECASE)
    local = zone(timezone or "UTC")
    if labelled and local.utcoffset(None) != datetime.timedelta(0):
        raise DaskseisError(f"{table.name}: its column {label!r} is in UTC, not in timezone {timezone!r}.")
    matches = [_CLOCK.fullmatch(cell) for cell in cells]
    slashed = [
        m for each in matches if each and (m := re.fullmatch(r"(\d\d?)[/-](\d\d?)[/-]\d{4}", each["date"]))
    ]
    day_first = {i == 1 for each in slashed for i in (1, 2) if int(each[i]) > 12}
    times = []
    for line, cell, match in zip(table.lines, cells, matches, strict=True):
        try:
            times.append(_moment(match, local, day_first) if match else _since_1970(cell))
        except (ValueError, OverflowError) as error:
            raise DaskseisError(f"{table.name}, line {line}: the time {cell!r} {error}") from None
    if timezone is None and not labelled and any(match and not match["zone"] for match in matches):
        warn(
            f"{table.name} does not give the time zone of its shots, so it is taken as UTC. Pass timezone= "
            "(or --timezone), such as 'UTC' or 'Europe/Oslo'."
        )
    if len(times) > 2 and not any(match is None or match["second"] for match in matches):
        warn(f"{table.name}: its times have no seconds. A spreadsheet may have cut them; check its format.")
    return np.array(times, np.int64)


def _since_1970(cell: str) -> int:
    if re.fullmatch(r"[1-3]?\d{9}([.,]\d*)?|\d\.\d+e\+08|[1-3]\.\d+e\+09", cell):
        return int(decimal.Decimal(cell.replace(",", ".")) * SECOND)
    raise ValueError(f"is not a date and a time of day. {_ISO}")


def _date(text: str, day_first: set[bool]) -> datetime.date:
    words = re.findall(r"\d+|[a-z]+", text.lower())
    named = [_MONTHS.index(word[:3]) + 1 for word in words if word[:3] in _MONTHS]
    numbers = [int(word) for word in words if word.isdecimal()]
    if re.fullmatch(r"[2-6]\d{4}", text):
        return _SPREADSHEET_DAY_ZERO + datetime.timedelta(int(text))
    if len(words) == 1 and len(words[0]) == 8 and numbers:
        numbers = [int(text[:4]), int(text[4:6]), int(text[6:8])]
    elif len(words) != len(numbers) + len(named):
        numbers = []
    if len(named) == 1 and len(numbers) == 2:
        numbers = [max(numbers), named[0], min(numbers)]
    if len(numbers) == 3 and numbers[2] > 1900:
        orders = {True} if "." in text or numbers[0] == numbers[1] else day_first
        if len(orders) != 1:
            raise ValueError(f"may have the day or the month first. {_ISO}")
        numbers = numbers[::-1] if True in orders else [numbers[2], *numbers[:2]]
    try:
        if len(numbers) == 3 and 1900 < numbers[0] < 2200:
            return datetime.date(*numbers)
        if len(numbers) == 2 and 1900 < numbers[0] < 2200:  # A day of the year.
            day = datetime.date(numbers[0], 1, 1) + datetime.timedelta(numbers[1] - 1)
            if day.year == numbers[0]:
                return day
    except ValueError:
        pass
    raise ValueError(f"has no date that we can read. {_ISO}")


def _moment(match: re.Match[str], local: datetime.tzinfo, day_first: set[bool]) -> int:
    hour, minute, second = (int(match[name] or 0) for name in ("hour", "minute", "second"))
    if hour > (12 if match["half"] else 23) or minute > 59 or second > 59:
        raise ValueError(f"is no time of day. {_ISO}")
    hour = hour % 12 + 12 * (match["half"].upper() == "PM") if match["half"] else hour
    own = zone(match["zone"]) if match["zone"] else local
    moment = datetime.datetime.combine(
        _date(match["date"], day_first), datetime.time(hour, minute, second), own
    )
    if moment.utcoffset() != moment.replace(fold=1).utcoffset():
        raise ValueError(
            f"comes twice or never in {own}, as the clocks change. Add its offset, such as +02:00."
        )
    if moment.tzname() == "GPS" and moment.year < _GPS_SINCE:
        raise ValueError(f"is before {_GPS_SINCE}, when GPS time had another lead. Convert it to UTC.")
    whole = (moment - _EPOCH) // datetime.timedelta(seconds=1)
    return whole * SECOND + int((match["part"] or "").ljust(9, "0")[:9])
