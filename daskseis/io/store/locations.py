"""Files and folders on a disk or in object storage, behind the few calls that stores need."""

from __future__ import annotations

import contextlib
import functools
import os
import posixpath
import re
import shutil
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import fsspec

from daskseis.errors import DaskseisError

_REQUESTS_AT_ONCE = 16


@dataclass(frozen=True)
class Location:
    """An absolute path, or an fsspec URL."""

    where: str

    @classmethod
    def of(cls, path: Any) -> Location:
        """From what a user gave."""
        # `Path` drops one of a URL's slashes.
        text = re.sub(r"^(s3|gs|gcs|az|abfs):/(?!/)", r"\1://", os.fspath(path))
        text = fsspec.core.url_to_fs(text)[1] if text.startswith("file://") else text
        return cls(text.rstrip("/") if "://" in text else str(Path(text).expanduser().resolve()))

    def __fspath__(self) -> str:
        return self.where

    def __str__(self) -> str:
        return self.where

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.where}/{name}" if self.remote else os.path.join(self.where, name))

    @property
    def remote(self) -> bool:
        """Whether it is a URL."""
        return "://" in self.where

    @property
    def name(self) -> str:
        """As for a `Path`; so are `stem`, `suffix` and `with_name`."""
        return Path(self.where).name

    @property
    def stem(self) -> str:
        return Path(self.where).stem

    @property
    def suffix(self) -> str:
        return Path(self.where).suffix

    def with_name(self, name: str) -> Location:
        return Location(self.where.removesuffix(self.name) + name)

    @contextlib.contextmanager
    def _system(self) -> Iterator[tuple[Any, str]]:
        """Give the file system, which caches no listing, and the path in it. Its failures are `OSError`."""
        try:
            system, path = fsspec.core.url_to_fs(self.where, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise DaskseisError(f"{self} cannot be reached: {error}") from None
        try:
            yield system, path
        except FileNotFoundError, FileExistsError:
            raise
        except Exception as error:  # Each storage library has its own classes.
            raise OSError(f"{self} cannot be reached: {error}") from error

    def exists(self) -> bool:
        """Whether a file or folder is there."""
        if not self.remote:
            return os.path.exists(self.where)
        with self._system() as (system, path):
            return bool(system.exists(path))

    def read(self) -> bytes | None:
        """A file's content; None if it is absent."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if not self.remote:
                return Path(self.where).read_bytes()
            with self._system() as (system, path):
                return bytes(system.cat_file(path))
        return None

    def write(self, data: Any, *, durable: bool = True, through: Location | None = None) -> None:
        """Replace a file in one step. If `durable`, it would then outlast a power cut.

        On a disk it is first written in the folder `through`, or else its own, which must exist.
        """
        if self.remote:
            with self._system() as (system, path):
                return system.pipe_file(path, bytes(data))
        target = Path(self.where)
        partial = Path(through or target.parent, f".{target.name}.{uuid.uuid4().hex[:12]}.partial")
        try:
            with partial.open("wb") as file:
                file.write(data)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            target.parent.mkdir(parents=True, exist_ok=True)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)

    def create(self, data: bytes) -> None:
        """Write an object, unless there is one: that raises `FileExistsError`."""
        with self._system() as (system, path):
            system.pipe_file(path, data, mode="create")

    def mkdir(self) -> None:
        """Make a folder, where folders are things of their own."""
        if not self.remote:
            os.makedirs(self.where, exist_ok=True)

    def stamp(self) -> tuple[int, Any] | None:
        """A file's size, and something that changes when it is written; None if it is absent."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            if not self.remote:
                found = os.stat(self.where)
                return found.st_size, found.st_mtime_ns
            with self._system() as (system, path):
                return _stamp(system, system.info(path))
        return None

    def stamps(self) -> dict[str, tuple[int, Any]]:
        """The `stamp` of every file below a folder, by its name from there."""
        if self.remote:
            with self._system() as (system, path):
                found = system.find(path, detail=True).items()
            return {
                name[len(path) + 1 :]: _stamp(system, info)
                for name, info in found
                if name.startswith(f"{path}/")
            }
        files = (Path(folder, name) for folder, _, names in os.walk(self.where) for name in names)
        stamps = {file.relative_to(self.where).as_posix(): Location(str(file)).stamp() for file in files}
        return {name: stamp for name, stamp in stamps.items() if stamp is not None}

    def remove(self) -> None:
        """Remove a file, or a folder with all in it, if it is there."""
        if self.remote:
            with self._system() as (system, path):
                names = [name for name in system.find(path) if name == path or name.startswith(f"{path}/")]
                _in_threads(functools.partial(_remove_object, system), names)
                if not system.async_impl and system.isdir(path):  # Storage that has real folders.
                    for folder in sorted({path, *system.find(path, withdirs=True)}, reverse=True):
                        with contextlib.suppress(FileNotFoundError):
                            system.rmdir(folder)
        elif os.path.isdir(self.where):
            shutil.rmtree(self.where, ignore_errors=True)
        else:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(self.where)

    def copy_into(self, other: Location, names: list[str]) -> None:
        """Copy objects from below this URL to below another in the same storage."""
        with self._system() as (system, source), other._system() as (_, target):
            if not system.async_impl:  # Storage that has real folders.
                for folder in {posixpath.dirname(f"{target}/{name}") for name in names}:
                    system.makedirs(folder, exist_ok=True)
            _in_threads(lambda name: system.cp_file(f"{source}/{name}", f"{target}/{name}"), names)


def _in_threads(request: Callable[[str], Any], names: list[str]) -> None:
    """Make one request for each object.

    fsspec's calls for many objects, ``rm`` and ``copy``, read names as patterns: to them ``run[1]/a`` means
    ``run1/a``. So they are never used.
    """
    with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
        list(pool.map(request, names))


def _remove_object(system: Any, path: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        system.rm_file(path)


def _stamp(system: Any, info: dict[str, Any]) -> tuple[int, Any]:
    return int(info["size"]), object_version(system, info)


def object_version(system: Any, info: dict[str, Any]) -> str:
    """Return text that changes whenever an object is written, from its `info` on an fsspec file `system`."""
    keys = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified")
    mark = next((info[key] for key in keys if info.get(key)), "")
    if not mark and (mark := info.get("created", "")):  # That stays as it is when a file is written again.
        with contextlib.suppress(NotImplementedError):
            mark = system.modified(info["name"])
    return str(mark.timestamp() if isinstance(mark, datetime) else mark)
