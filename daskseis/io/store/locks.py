"""One writer for each output: a lock on a disk, and a lease in object storage."""

from __future__ import annotations

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import locket
import psutil

from daskseis.errors import DaskseisError, warn
from daskseis.io.store.locations import Location

# Seconds. A lease that has not been renewed five times over belongs to a job that has died.
_RENEWAL, _EXPIRY = 4, 20


def _file(out: Location) -> Location:
    return out.with_name(f".{out.name}.lock")


def _refusal(out: Location) -> DaskseisError:
    return DaskseisError(
        f"another job is writing {out}. Wait for it, stop it, or write elsewhere; "
        "`daskseis status` shows how far it is."
    )


def writer_lock(out: Location) -> contextlib.AbstractContextManager[Callable[[], None]]:
    """Be the only writer of `out`. However this process ends, the next can take over.

    It gives a function that raises an error if another job has taken over, as one may while this process is
    suspended. Call that before anything is replaced or removed.
    """
    return _lease(out) if out.remote else _lock(out)


@contextlib.contextmanager
def _lock(out: Location) -> Iterator[Callable[[], None]]:
    path = _file(out)
    lock = _acquire(out, Path(path))
    try:
        yield lambda: None  # The system keeps a lock for as long as its process lives.
    finally:
        with contextlib.suppress(OSError):  # Windows keeps a file that is open.
            path.remove()
        if lock is not None:
            lock.release()


def _acquire(out: Location, path: Path) -> Any:
    """Lock the file at `path`, and return the lock; None where the file system has no locks."""
    while True:
        try:
            opened = path.open("a")
        except OSError as error:
            raise DaskseisError(f"{out} cannot be written: {error.strerror}.") from None
        with opened:
            lock = locket.lock_file(str(path), timeout=0.5)  # `is_locked` holds it for an instant.
            try:
                lock.acquire()
            except locket.LockError:
                raise _refusal(out) from None
            except OSError:
                warn(
                    f"the file system of {out} has no locks, so a second job writing it would not be refused."
                )
                return None
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(opened.fileno()), path.stat()):
                    return lock
        # The last holder removed the file while this job waited, and a lock on a removed file stops nobody.
        lock.release()


@contextlib.contextmanager
def _lease(out: Location) -> Iterator[Callable[[], None]]:
    """Hold a lease: an object that names its holder, and is created once and never written again.

    The holder shows that it lives by writing the time to an object of its own. So a job that wakes from
    suspension cannot write over the lease of the job that took its place.
    """
    path, ended = _file(out), threading.Event()
    holder = {"host": socket.gethostname(), "pid": os.getpid(), "run": uuid.uuid4().hex, "time": time.time()}
    mine = json.dumps(holder).encode()

    def renew() -> None:
        while not ended.wait(_RENEWAL):
            with contextlib.suppress(OSError):
                _heartbeat(out, mine).write(json.dumps(time.time()).encode())

    def require_held() -> None:
        if path.read() != mine:
            raise DaskseisError(
                f"another job took over {out} while this one was suspended or cut off, so this one stops. "
                "`daskseis status` shows how far the other is."
            )

    _remove_dead_lease(out)
    try:
        path.create(mine)
    except FileExistsError:
        raise _refusal(out) from None
    except FileNotFoundError:
        raise DaskseisError(f"{out} cannot be written: its bucket does not exist. Check the name.") from None
    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield require_held
    finally:
        ended.set()
        renewing.join()
        with contextlib.suppress(OSError):
            _heartbeat(out, mine).remove()
            if path.read() == mine:
                path.remove()


def _heartbeat(out: Location, lease: bytes) -> Location:
    return out.with_name(f"{_file(out).name}.{json.loads(lease).get('run')}")


def _last_renewal(out: Location, lease: bytes) -> float:
    """Return when a lease was taken or last renewed, by its holder's clock."""
    renewed = _heartbeat(out, lease).read()
    return float(json.loads(renewed) if renewed else json.loads(lease)["time"])


def _remove_dead_lease(out: Location) -> None:
    """Wait until the lease on `out` is given up or expires; refuse if its holder renews it.

    The holder is judged by whether it renews, so the clocks of two machines need not agree.
    """
    path, deadline = _file(out), time.monotonic() + _EXPIRY
    held = path.read()
    if not held:
        return
    renewed = _last_renewal(out, held)
    while not _has_died(held) and time.monotonic() < deadline:
        time.sleep(_RENEWAL / 8)
        renewed_now, held_now = _last_renewal(out, held), path.read()
        if held_now is None:
            return
        if held_now != held or renewed_now > renewed:
            raise _refusal(out)
    _heartbeat(out, held).remove()
    if path.read() == held:
        path.remove()


def _has_died(lease: bytes) -> bool:
    holder = json.loads(lease)
    return holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"])


def is_locked(out: Location) -> bool | None:
    """Whether a job is writing `out`; None if this user cannot tell."""
    path = _file(out)
    if out.remote:
        held = path.read()
        return held is not None and not _has_died(held) and time.time() - _last_renewal(out, held) < _EXPIRY
    if not path.exists():
        return False
    try:
        with locket.lock_file(str(path), timeout=0):
            return False
    except locket.LockError:
        return True
    except OSError:
        return None
