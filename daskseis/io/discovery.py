"""From names, patterns and folders to files, and from a file's first bytes to its format."""

from __future__ import annotations

import fnmatch
import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from daskseis.errors import DaskseisError, warn
from daskseis.io import access, formats, radar, seg2
from daskseis.io.access import File, is_url, read_at
from daskseis.io.segy import file_layout, passcal
from daskseis.io.store import layout
from daskseis.io.traces import Options, listed

SUFFIXES = (".sgy", ".segy", ".su", ".sg2", ".seg2", ".dzt", ".dt1", ".rd3", ".rd7")
CONTINUOUS = (*formats.NODAL, *formats.FIBRE)
_OTHER_SUFFIXES = ".png .jpg .jpeg .pdf .xlsx .xls .docx .npy .db .nc .csv .txt"
_KNOWN = "SEG-Y, SU or SEG-2"
_FILE_HEADER = 3600 + file_layout.TAPE_LABEL


class Found(NamedTuple):
    """A file under the name that it was given, and its format."""

    name: str
    file: File
    kind: str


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
    return [os.path.expanduser(os.fsdecode(name).removeprefix("file://")) for name in given]


def expand(name: str) -> list[str]:
    """The file `name`, or the files in that folder or matching that pattern, in natural order."""
    if is_url(name):
        found = _remote_files(name)
    elif os.path.isfile(name):
        return [name]
    elif os.path.isdir(name):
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


def _remote_files(url: str) -> list[str]:
    with access.reaching(url) as (system, path):
        system.invalidate_cache()
        if system.isfile(path):
            return [url]
        folder, _, pattern = path.rpartition("/")
        if not re.search(r"[*?[]", path) or system.isdir(path):
            entries = system.ls(path, detail=True)
        elif re.search(r"[*?[]", folder) and system.isdir(folder):  # A folder may have brackets in its name.
            entries = system.ls(folder, detail=True)
            entries = [
                entry for entry in entries if fnmatch.fnmatchcase(entry["name"].rpartition("/")[2], pattern)
            ]
        else:
            entries = system.glob(path, detail=True).values()
        return [
            system.unstrip_protocol(entry["name"])
            for entry in entries
            if entry["type"] == "file" and not re.search(r"/(\.[^/]*)?$", entry["name"])
        ]


def is_saved(path: str | os.PathLike[str]) -> bool:
    """Whether `path` is a Zarr store or NetCDF file, for `load`, rather than field files."""
    name = os.path.expanduser(os.fspath(path).removeprefix("file://"))
    marks = [f"{name.rstrip('/')}/{mark}" for mark in ("zarr.json", ".zgroup")]
    if is_url(name):
        suffix = _suffix(name.rstrip("/"))
        if suffix in (".zarr", ".nc", *SUFFIXES) or re.search(r"[*?[]", name):
            return suffix in (".zarr", ".nc")
        with access.reaching(name) as (system, _):
            return any(map(system.isfile, marks))
    if not os.path.isfile(name):
        return any(map(os.path.exists, marks))
    with File.at(name).open() as handle:
        if not handle.read(8).startswith(formats.HDF5[:4]):
            return False
    import h5py

    try:
        with h5py.File(name) as file:
            return layout.VERSION in file.attrs or ("_NCProperties" in file.attrs and "distance" not in file)
    except OSError, KeyError, RuntimeError:  # Either reader will say that it is damaged.
        return _suffix(name).startswith((".nc", ".netcdf"))


def find(paths: Any, options: Options) -> list[Found]:
    """Each file of records. Folders and patterns may hold other files too."""
    found: dict[str, Found] = {}
    named = set()
    for given in names(paths):
        for each in _within(given, options):
            if each.file.path in named and each.kind not in radar.SIDECARS:
                warn(f"{each.name} is named more than once, and is read once.")
            named.add(each.file.path)
            found.setdefault(each.file.path, each)
    # MALA recorders write each line twice, in 16 and in 32 bits.
    finer = {path[:-4].casefold() for path in found if path.lower().endswith(".rd7")}
    return [each for path, each in found.items() if path.casefold().removesuffix(".rd3") not in finer]


def _within(given: str, options: Options) -> list[Found]:
    found, skipped = [], {}
    for name in expand(given):
        alone = name == given
        name = (radar.described_by(name) if alone else None) or name
        file, kind, head = _identify(name, options)
        if kind is not None and (alone or not (kind == "HDF5" and is_saved(name))):
            found.append(Found(name, file, kind))
        elif alone or _suffix(name) in (*SUFFIXES, ".seg"):
            raise DaskseisError(f"{name} {_why_not(file, head)}")
        elif _suffix(name) not in _OTHER_SUFFIXES.split() and (
            formats.foreign(head) or not _is_plain_text(head)
        ):
            skipped[os.path.basename(name)] = formats.foreign(head)
    if not found:
        why = next((f"{name} {what}" for name, what in skipped.items() if what), None)
        raise DaskseisError(
            f"{given} holds no {_KNOWN} file, nor any other records that daskseis reads. "
            + (why or "Name a file to learn why not.")
        )
    if skipped:
        warn(
            f"{given}: left out {listed(skipped)}, not being {_KNOWN}, or other records that daskseis reads."
        )
    wanted = [each for each in found if (each.kind in CONTINUOUS) == options.continuous] or found
    if others := [f"{os.path.basename(each.name)} ({each.kind})" for each in found if each not in wanted]:
        warn(f"{given}: left out {listed(others)}, which cannot join {wanted[0].kind} files in one survey.")
    return wanted


def text_headers(paths: Any) -> Iterator[tuple[str, list[str]]]:
    """Each file's name and the lines of its text header, which need no sound traces."""
    for name, file, kind in find(paths, Options()):
        with file.open() as handle:
            if kind == "SEG-2":
                yield name, [f"{keyword} {value}" for keyword, value in seg2.file_strings(handle).items()]
            elif kind in radar.KINDS:
                yield name, radar.text_header(name, handle, kind)
            else:
                text = file_layout.text_header(handle) if kind == "SEG-Y" else ""
                yield name, [text[at : at + 80] for at in range(0, len(text.rstrip("\0 ")), 80)]


def _suffix(name: str) -> str:
    return Path(name.lower().removesuffix(".gz")).suffix


def _identify(name: str, options: Options) -> tuple[File, str | None, bytes]:
    file = File.at(name)
    kind, head = _kind(file, _suffix(name), options)
    if kind in (None, "gzip") and head.startswith(access.GZIP):
        file = file.unzipped()
        kind, head = _kind(file, _suffix(name), options)
    return file, None if kind == "gzip" else kind, head


def _kind(file: File, suffix: str, options: Options) -> tuple[str | None, bytes]:
    """Formats with a sure mark come first. SU has none, and its first trace number can look like any."""
    with file.open() as handle:
        head, size = read_at(handle, 0, _FILE_HEADER), access.length(handle)
        if seg2.is_certain(head):
            return "SEG-2", head
        if head.startswith(access.GZIP) and not (head.count(0, 0, 240) > 120 and size > 480):
            return "gzip", head
        if kind := formats.delegated(head, size) or radar.kind(head, suffix):
            return kind, head
        if passcal.byte_order(handle, size, options):
            return "PASSCAL", head
        if file_layout.su_orders(handle, size, options):
            return "SU", head
    if seg2.byte_order(head):
        return "SEG-2", head
    return "SEG-Y" if not formats.foreign(head) and file_layout.is_segy(head, options) else None, head


def _is_plain_text(head: bytes) -> bool:
    return bool(head) and (head.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" not in head)


def _why_not(file: File, head: bytes) -> str:
    if not head:
        return "is empty. Copy it again."
    if known := formats.foreign(head):
        return known
    with file.open() as handle:
        size = access.length(handle)
    if size != 3200 and _is_plain_text(head) and b"\n" in head[:3200] and not file_layout.is_ebcdic(head):
        return f"is text, not {_KNOWN}. Tables and SPS files go in geometry= (or --geometry)."
    if not head.strip(b"\0"):
        return f"starts with {len(head)} zero bytes, where its headers should be. Copy it again."
    if file_layout.lacks_text(head, size):
        return "is SEG-Y without its text header. Put 3,200 spaces before it."
    if size < 3600:
        return f"ends at byte {size}: it is cut short before trace 1 ends, or is not {_KNOWN}."
    return (
        f"is not {_KNOWN}, nor any other format that daskseis knows; or it is SU and cut short within trace "
        f"1, at byte {size}. If it is SEG-Y with a blank file header, pass sample_format= (or "
        "--sample-format). For bare samples, use from_arrays."
    )
