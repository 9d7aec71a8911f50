"""From names, patterns and folders to files, and from a file's first bytes to its format."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from daskseis.errors import DaskseisError, warn
from daskseis.io import seg2, segy_layout
from daskseis.io.traces import File, Options, listed, read_at

_SEISMIC_SUFFIXES = (".sgy", ".segy", ".su", ".sg2", ".seg2", ".seg")
_OTHER_SUFFIXES = (
    ".png",
    ".jpg",
    ".jpeg",
    ".pdf",
    ".xlsx",
    ".xls",
    ".docx",
    ".npy",
    ".db",
    ".nc",
    ".csv",
    ".txt",
)


def natural(path: str | os.PathLike[str]) -> list[Any]:
    """A sort key that puts 2.dat before 10.dat."""
    parts = re.split(r"(\d+)", os.fspath(path))
    return [[int(part) if i % 2 else part.casefold() for i, part in enumerate(parts)], os.fspath(path)]


def names(paths: Any) -> list[str]:
    """`paths`, one or several, as a list of strings."""
    given = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str | bytes) else [paths]
    if not given or not all(
        isinstance(name, str | bytes | os.PathLike) and os.fspath(name) for name in given
    ):
        raise DaskseisError(f"paths must be a file, folder or pattern, or a list of them, not {paths!r:.80}.")
    return [os.path.expanduser(os.fsdecode(name)) for name in given]


def expand(name: str) -> list[str]:
    """The file `name`, or the files in that folder or matching that pattern, in natural order."""
    if os.path.isfile(name):
        return [name]
    if os.path.isdir(name):
        found = [os.path.join(name, entry) for entry in os.listdir(name) if not entry.startswith(".")]
    elif os.path.exists(name):
        raise DaskseisError(f"{name} is not an ordinary file. Save its content to one first.")
    elif re.search(r"[*?[]", name):
        folder, pattern = os.path.split(name)  # A folder may have brackets in its name.
        found = glob.glob(
            os.path.join(glob.escape(folder), pattern) if os.path.isdir(folder) else name, recursive=True
        )
    else:
        raise DaskseisError(f"{name} does not exist. Check the name.")
    found = sorted((entry for entry in found if not os.path.isdir(entry)), key=natural)
    if not found:
        raise DaskseisError(f"{name}: no files are there. Check the name.")
    return found


def find(paths: Any, options: Options) -> list[tuple[str, File, str]]:
    """The name, state and format of each seismic file. Folders and patterns may hold other files too."""
    found: dict[str, tuple[str, File, str]] = {}
    for given in names(paths):
        skipped, any_found = [], False
        for name in expand(given):
            file, kind, head = _identify(name, options)
            suffix = Path(name).suffix.lower()
            if kind is not None:
                if file.path in found:
                    warn(f"{name} is named more than once, and is read once.")
                found.setdefault(file.path, (name, file, kind))
                any_found = True
            elif name == given or suffix in _SEISMIC_SUFFIXES:
                raise DaskseisError(f"{name} {_why_not(file, head)}")
            elif suffix not in _OTHER_SUFFIXES and (file.zipped or not _is_plain_text(head)):
                skipped.append(os.path.basename(name))
        if not any_found:
            raise DaskseisError(f"{given} holds no SEG-Y, SU or SEG-2 file. Name a file to learn why not.")
        if skipped:
            warn(f"{given}: left out {listed(skipped)}, not being SEG-Y, SU or SEG-2.")
    return list(found.values())


def text_headers(paths: Any) -> Iterator[tuple[str, list[str]]]:
    """Each file's name and the lines of its text header, which need no sound traces."""
    for name, file, kind in find(paths, Options()):
        with file.open() as handle:
            if kind == "SEG-2":
                yield name, [f"{keyword} {value}" for keyword, value in seg2.file_strings(handle).items()]
            else:
                text = segy_layout.as_text(read_at(handle, 0, 3200)) if kind == "SEG-Y" else ""
                yield name, [text[at : at + 80] for at in range(0, len(text.rstrip("\0 ")), 80)]


def _identify(name: str, options: Options) -> tuple[File, str | None, bytes]:
    path = os.path.realpath(name)
    if not os.path.isfile(path):
        raise DaskseisError(
            f"{name} is a broken link, or not an ordinary file. Remove it, or name the files."
        )
    state = os.stat(path)
    file = File(path, state.st_size, state.st_mtime_ns)
    with file.open() as handle:
        head = read_at(handle, 0, 3600)
        # An SU file has no mark of its own, and its first trace number can look like any other format's.
        if segy_layout.su_orders(handle, file.size, options) and not seg2.is_certain(head):
            return file, "SU", head
    if head.startswith(b"\x1f\x8b\x08"):
        file = File(path, file.size, file.modified, zipped=True)
        with file.open() as handle:
            head = read_at(handle, 0, 3600)
    if seg2.byte_order(head):
        return file, "SEG-2", head
    return file, "SEG-Y" if not file.zipped and segy_layout.is_segy(head, options) else None, head


def _is_plain_text(head: bytes) -> bool:
    return bool(head) and (head.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" not in head)


def _why_not(file: File, head: bytes) -> str:
    if file.size == 0:
        return "is empty. Copy it again."
    if file.zipped or head.startswith(b"PK\x03\x04"):
        return "is compressed, and of compressed files only gzipped SEG-2 can be read. Unpack it first."
    if head.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer, not the data. Fetch it with git lfs pull."
    if file.size != 3200 and _is_plain_text(head) and head.isascii() and b"\n" in head[:3200]:
        return "is text, not SEG-Y, SU or SEG-2. Tables and SPS files go in geometry= (or --geometry)."
    if file.size < 3600:
        return f"ends at byte {file.size}: it is cut short before trace 1 ends, or is not SEG-Y, SU or SEG-2."
    return (
        f"is not SEG-Y, SU or SEG-2, or is cut short within trace 1, at byte {file.size}. If it is SEG-Y "
        "with a blank file header, pass sample_format= (or --sample-format). For bare samples, use "
        "from_arrays."
    )
