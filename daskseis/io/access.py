"""Reaching a file's bytes, whether it is on a disk or at a URL, plain or gzipped."""

from __future__ import annotations

import bisect
import contextlib
import functools
import hashlib
import io
import os
import threading
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from daskseis.errors import DaskseisError
from daskseis.io.store.locations import object_version

GZIP = b"\x1f\x8b\x08"
_GZIP_STREAM = 16 + zlib.MAX_WBITS
# A point to resume unpacking from takes 40 kB, so these cost half a percent of the file.
_RESUME_EVERY = 1 << 23
_PACKED_PIECE, _UNPACKED_PIECE = 1 << 16, 1 << 18
_READ_AHEAD = 1 << 16


def is_url(name: str) -> bool:
    """Whether `name` is for fsspec."""
    return "://" in name


@contextlib.contextmanager
def reaching(url: str) -> Iterator[tuple[Any, str]]:
    """The file system of `url` and its path there. Whatever that raises is put down to the URL."""
    import fsspec

    try:
        yield fsspec.core.url_to_fs(url)
    except DaskseisError:
        raise
    except FileNotFoundError:
        raise DaskseisError(f"{url} does not exist. Check the name.") from None
    except Exception as error:  # Each kind of storage has exceptions of its own.
        extra = isinstance(error, ImportError) and url.startswith("s3")
        raise DaskseisError(f"{url} cannot be read: {error}" + ". Install daskseis[s3]." * extra) from error


def _remote_state(system: Any, path: str) -> tuple[int, int]:
    system.invalidate_cache(path)
    info = system.info(path)
    if info.get("size") is None:
        raise DaskseisError(f"{path}: the server does not say how large it is. Copy the file here first.")
    version = object_version(system, info)
    return info["size"], int.from_bytes(hashlib.blake2b(version.encode(), digest_size=7).digest())


@dataclass(frozen=True)
class File:
    """A file as it was when opened. For a URL, `modified` is a hash of the object's version."""

    path: str
    size: int
    modified: int
    zipped: bool = False

    @classmethod
    def at(cls, name: str) -> File:
        """The file of that name, as it is now."""
        if is_url(name):
            with reaching(name) as (system, path):
                return cls(name, *_remote_state(system, path))
        path = os.path.realpath(name)
        if not os.path.isfile(path):
            raise DaskseisError(
                f"{name} is a broken link, or not an ordinary file. Remove it, or name the files."
            )
        state = os.stat(path)
        return cls(path, state.st_size, state.st_mtime_ns)

    def unzipped(self) -> File:
        """The same file, to be read through gzip."""
        return replace(self, zipped=True)

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        """The open file, provided that it is still the same, both before and after use."""
        with self._remote() if is_url(self.path) else self._local() as handle:
            yield _Unpacked(handle, self) if self.zipped else handle

    @contextlib.contextmanager
    def _local(self) -> Iterator[Any]:
        try:
            handle = open(self.path, "rb", buffering=0)  # noqa: SIM115
        except OSError as error:
            raise DaskseisError(
                f"{self.path} cannot be read: {error.strerror}. It must stay in place, and be readable by "
                "every worker, for as long as the survey is used."
            ) from error

        def check() -> None:
            now = os.fstat(handle.fileno())
            self._require(now.st_size, now.st_mtime_ns)

        with handle:
            check()
            yield handle
            check()

    @contextlib.contextmanager
    def _remote(self) -> Iterator[Any]:
        def check() -> None:
            with reaching(self.path) as (system, path):
                self._require(*_remote_state(system, path))

        check()
        yield _Ranges(self)
        check()

    def _require(self, size: int, modified: int) -> None:
        if (size, modified) != (self.size, self.modified):
            raise DaskseisError(f"{self.path} has changed since it was opened. Open the survey again.")


def read_at(handle: Any, position: int, size: int) -> bytes:
    """Up to `size` bytes from `position`."""
    handle.seek(position)
    return handle.read(size)


def length(handle: Any) -> int:
    """The bytes in an open file; for a gzipped one, once unpacked."""
    return handle.seek(0, os.SEEK_END)


class _Pieces(io.RawIOBase):
    """A file that is read a piece at a time, of which the last is kept."""

    position, start, piece = 0, 0, b""

    def fetch(self, wanted: int) -> None:
        """Make `piece`, which begins at `start`, the one that holds `position`, if any does."""
        raise NotImplementedError

    def end(self) -> int:
        raise NotImplementedError

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (self.end() if whence == os.SEEK_END else self.position if whence else 0)
        return self.position

    def readinto(self, buffer: Any) -> int:
        target, done = memoryview(buffer).cast("B"), 0
        while done < len(target):
            if not 0 <= self.position - self.start < len(self.piece):
                self.fetch(len(target) - done)
            part = memoryview(self.piece)[self.position - self.start :][: len(target) - done]
            if not part:
                break
            target[done : done + len(part)] = part
            done, self.position = done + len(part), self.position + len(part)
        return done


class _Ranges(_Pieces):
    """An object at a URL, read by byte ranges."""

    def __init__(self, file: File) -> None:
        self.file = file

    def end(self) -> int:
        return self.file.size

    def fetch(self, wanted: int) -> None:
        self.start, self.piece = self.position, b""
        stop = min(self.file.size, self.start + max(wanted, _READ_AHEAD))
        if stop > self.start:
            with reaching(self.file.path) as (system, path):
                self.piece = system.cat_file(path, start=self.start, end=stop)
            if len(self.piece) > stop - self.start:
                raise DaskseisError(
                    f"{self.file.path}: the server does not give parts of a file. Copy it here first."
                )


@functools.lru_cache(maxsize=64)
def _resume_points(file: File) -> tuple[list[tuple[int, int, Any]], threading.Lock]:
    """Where this process can resume unpacking `file`: the byte unpacked and packed, and zlib's state."""
    return [(0, 0, zlib.decompressobj(_GZIP_STREAM))], threading.Lock()


class _Unpacked(_Pieces):
    """A gzip file's content. Python's own reader starts again for each chunk, which takes quadratic time."""

    def __init__(self, handle: Any, file: File) -> None:
        self.handle, self.file = handle, file
        self.points, self.lock = _resume_points(file)
        self.packed, self.state = 0, zlib.decompressobj(_GZIP_STREAM)

    def end(self) -> int:
        self.position = 1 << 62
        self.fetch(0)
        return self.start + len(self.piece)

    def fetch(self, wanted: int) -> None:
        with self.lock:
            point = self.points[bisect.bisect_right(self.points, self.position, key=lambda p: p[0]) - 1]
            if not point[0] <= self.start + len(self.piece) <= self.position:
                self.start, self.packed, self.state, self.piece = *point[:2], point[2].copy(), b""
        while (reached := self.start + len(self.piece)) <= self.position:
            raw = read_at(self.handle, self.packed, _PACKED_PIECE)
            if self.state.eof:
                if not raw.strip(b"\0"):
                    return
                self.state = zlib.decompressobj(_GZIP_STREAM)  # Gzip files may be joined end to end.
            with self.lock:
                if reached >= self.points[-1][0] + _RESUME_EVERY:
                    self.points.append((reached, self.packed, self.state.copy()))
            try:
                self.start, self.piece = reached, self.state.decompress(raw, _UNPACKED_PIECE)
                if not (raw or self.piece or self.state.eof):
                    raise zlib.error(f"it is cut short at byte {self.packed}")
            except zlib.error as error:
                raise DaskseisError(
                    f"{self.file.path} is a damaged gzip file ({error}). Copy it again."
                ) from None
            unused = self.state.unused_data if self.state.eof else self.state.unconsumed_tail
            self.packed += len(raw) - len(unused)
