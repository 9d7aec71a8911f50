"""One writer for each output: a lock on a disk, and a lease in object storage."""

from __future__ import annotations

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator

import locket
import psutil

from daskseis.errors import DaskseisError, warn
from daskseis.io.locations import Location

# Seconds. A lease that has not been renewed five times over belongs to a job that has died.
_RENEWAL, _EXPIRY = 4, 20


def _file(out: Location) -> Location:
    return out.with_name(f".{out.name}.lock")


def _refusal(out: Location) -> DaskseisError:
    return DaskseisError(
        f"another job is writing {out}. Wait for it, stop it, or write elsewhere; "
        "`daskseis status` shows how far it is."
    )


def writer_lock(out: Location) -> contextlib.AbstractContextManager[None]:
    """Be the only writer of `out`. However this process ends, the next can take over."""
    return _lease(out) if out.remote else _lock(out)


@contextlib.contextmanager
def _lock(out: Location) -> Iterator[None]:
    path = _file(out)
    lock = locket.lock_file(str(path), timeout=0.5)  # `is_locked` holds it for an instant.
    try:
        lock.acquire()
    except locket.LockError:
        raise _refusal(out) from None
    except OSError as error:
        if not path.exists():
            raise DaskseisError(f"{out} cannot be written: {error.strerror}.") from None
        warn(f"the file system of {out} has no locks, so a second job writing it would not be refused.")
        lock = None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # Windows keeps a file that is open.
            path.remove()
        if lock is not None:
            lock.release()


@contextlib.contextmanager
def _lease(out: Location) -> Iterator[None]:
    path, ended = _file(out), threading.Event()
    mine = {"host": socket.gethostname(), "pid": os.getpid(), "run": uuid.uuid4().hex}

    def content() -> bytes:
        return json.dumps(mine | {"time": time.time()}).encode()

    def renew() -> None:
        while not ended.wait(_RENEWAL):
            with contextlib.suppress(OSError):
                path.write(content())

    # The holder is judged by whether it renews, so the clocks of two machines need not agree.
    held, deadline = path.read(), time.monotonic() + _EXPIRY
    while held and not _has_died(held) and time.monotonic() < deadline:
        time.sleep(_RENEWAL / 8)
        if (now := path.read()) not in (held, None):
            raise _refusal(out)
        held = now
    if held:
        path.remove()
    try:
        path.create(content())
    except FileExistsError:
        raise _refusal(out) from None
    except FileNotFoundError:
        raise DaskseisError(f"{out} cannot be written: its bucket does not exist. Check the name.") from None
    renewing = threading.Thread(target=renew, daemon=True)
    renewing.start()
    try:
        yield
    finally:
        ended.set()
        renewing.join()
        with contextlib.suppress(OSError):
            path.remove()


def _has_died(lease: bytes) -> bool:
    holder = json.loads(lease)
    return holder["host"] == socket.gethostname() and not psutil.pid_exists(holder["pid"])


def is_locked(out: Location) -> bool | None:
    """Whether a job is writing `out`; None if this user cannot tell."""
    path = _file(out)
    if out.remote:
        held = path.read()
        return held is not None and not _has_died(held) and time.time() - json.loads(held)["time"] < _EXPIRY
    if not path.exists():
        return False
    try:
        with locket.lock_file(str(path), timeout=0):
            return False
    except locket.LockError:
        return True
    except OSError:
        return None
