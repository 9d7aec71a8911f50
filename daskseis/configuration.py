"""Reading TOML files as people save them, with errors that name the line."""

from __future__ import annotations

import codecs
import contextlib
import difflib
import inspect
import re
import tomllib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from daskseis.errors import DaskseisError

Place = tuple[str | int, ...]

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HINTS = {
    "^```": "Take out the Markdown fence.",
    r"[\u201c\u201d\u2018\u2019]": 'Use straight quotes (").',
    r"[\u2212\u2013]": "Use a plain hyphen for minus.",
    r"[\u00a0\u200b\u202f\ufeff]": "The line holds a non-breaking or invisible space; type it again.",
    r'"[^"]*\\': "Put a Windows path in single quotes.",
    r"=\s*-?\d+,\d": "Write decimals with a point, and lists in square brackets.",
    r"=\s*-?\.\d": "Write a zero before the decimal point.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*([A-Za-z]|[-\d.]+:)": "Put text in quotes.",
}


def read(path: str | Path) -> Table:
    """The top table of a TOML file in UTF-8, UTF-16 or UTF-32, with any line ends."""
    path = Path(path)
    try:
        text = _decode(path.read_bytes(), path)
    except OSError as error:
        raise DaskseisError(f"{path}: {error.strerror}.") from None
    try:
        return Table(tomllib.loads(text), path, text)
    except tomllib.TOMLDecodeError as error:
        lines = text.rstrip("\n").split("\n")
        cause, _, position = str(error).partition(" (at ")
        number = min(int(found[0]), len(lines)) if (found := re.search(r"\d+", position)) else len(lines)
        line = lines[number - 1].strip()
        hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
        if "overwrite" in cause or "twice" in cause:
            hint = "Give each key and [table] once; a table that repeats takes [[double brackets]]."
        message = f"{path}, line {number}: not valid TOML ({cause.lower()}): {line[:80]!r}. {hint}"
        raise DaskseisError(message.rstrip()) from None


def _decode(raw: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:2].count(0) == 1:
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    try:
        text = raw.decode(encoding, "surrogateescape" if encoding == "utf-8-sig" else "strict")
    except UnicodeDecodeError:
        raise DaskseisError(f"{path} is not whole {encoding.upper()} text. Save it as UTF-8.") from None
    if "\0" in text:
        raise DaskseisError(f"{path} is not a text file. Give a TOML file.")
    lines = re.split(r"\r*\n|\r", text.removesuffix("\x1a"))
    for number, line in enumerate(lines):
        # Bytes of an unknown code page do no harm in a comment. Anywhere else they would have to be guessed.
        if found := re.search("[\udc80-\udcff]", line):
            if "#" not in re.sub(r'"(\\.|[^"\\])*("|$)|\'[^\']*(\'|$)', "", line[: found.start()]):
                raise DaskseisError(
                    f"{path}, line {number + 1}: byte 0x{ord(found[0]) - 0xDC00:02x} is not UTF-8. "
                    "Save the file as UTF-8."
                )
            lines[number] = re.sub("[\udc80-\udcff]", "?", line)
    return "\n".join(lines)


class Table(dict[str, Any]):
    """A TOML table that knows where in its file each key stands. Tables inside it are Tables too."""

    def __init__(self, values: dict[str, Any], path: Path, text: str, place: Place = ()) -> None:
        self.path, self._text, self._place = path, text, place
        super().__init__({key: self._wrap(value, (*place, key)) for key, value in values.items()})

    def _wrap(self, value: Any, place: Place) -> Any:
        if isinstance(value, list):
            return [self._wrap(item, (*place, index)) for index, item in enumerate(value)]
        return Table(value, self.path, self._text, place) if isinstance(value, dict) else value

    @property
    def title(self) -> str:
        """The table's name, as messages give it."""
        names = ".".join(part for part in self._place if isinstance(part, str))
        return f"[{names}]" if names else "the file"

    def error(self, message: str, key: str | None = None) -> DaskseisError:
        """An error to raise, which names the file and the line of `key` or else of this table."""
        lines, place = _lines(self._text), self._place if key is None else (*self._place, key)
        number = next((lines[place[:n]] for n in range(len(place), 0, -1) if place[:n] in lines), None)
        return DaskseisError(f"{self.path}{'' if number is None else f', line {number}'}: {message}")

    def check(self, allowed: Collection[str], required: Collection[str] = ()) -> None:
        """Refuse a key that is not `allowed`, and the lack of one that is `required`."""
        for key in self:
            if key not in allowed:
                close = difflib.get_close_matches(key.lower(), list(allowed), 1)
                hint = f"Did you mean {close[0]!r}?" if close else f"It takes {', '.join(allowed)}."
                raise self.error(f"{self.title} has an unknown key {key!r}. {hint}", key)
        if missing := [key for key in required if key not in self]:
            raise self.error(f"{self.title} needs {' and '.join(missing)}.")

    def tables(self, key: str) -> list[Table]:
        """The tables under `key`, whether written ``[key]`` or ``[[key]]``; none if it is absent."""
        found = self.get(key, [])
        found = found if isinstance(found, list) else [found]
        if not all(isinstance(item, Table) for item in found):
            raise self.error(f"{key} must be a table: write [{key}] on a line, and its keys below.", key)
        return found

    @contextlib.contextmanager
    def blame(self, key: str | None = None) -> Iterator[None]:
        """Add to any `DaskseisError` the line of `key`, or of the key that its message starts with."""
        try:
            yield
        except DaskseisError as error:
            if str(error).startswith(str(self.path)):
                raise
            raise self.error(str(error), key or re.split(r"\W", str(error))[0]) from None

    def call[R](self, function: Callable[..., R], *args: Any, **defaults: Any) -> R:
        """``function(*args, **self)``, after checking the keys against its signature.

        `defaults` serve where the function takes them and the table does not give them.
        """
        parameters = list(inspect.signature(function).parameters.values())[len(args) :]
        names = [each.name for each in parameters]
        self.check(names, [p.name for p in parameters if p.default is p.empty and p.name not in defaults])
        with self.blame():
            return function(*args, **{name: defaults[name] for name in names if name in defaults} | self)


def _lines(text: str) -> dict[Place, int]:
    """The line on which each table and key starts. tomllib keeps none, so each statement is parsed alone."""
    found: dict[Place, int] = {}
    repeats: dict[Place, int] = {}
    table: Place = ()
    statement: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        statement.append(line)
        try:
            value: Any = tomllib.loads("\n".join(statement))
        except tomllib.TOMLDecodeError:
            continue
        header = statement[0].lstrip().startswith("[")
        place = () if header else table
        while isinstance(value, dict) and len(value) == 1:
            ((key, value),) = value.items()
            place = (*place, key)
            found.setdefault(place, number + 1 - len(statement))
            if header and isinstance(value, list):
                repeats[place] = repeats.get(place, -1) + 1
            if place in repeats:
                place = (*place, repeats[place])
                found.setdefault(place, number)
        table, statement = place if header else table, []
    return found
