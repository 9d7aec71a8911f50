"""From a command's options to a distributed Client."""

from __future__ import annotations

import contextlib
import json
import logging
import signal
import ssl
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask
from dask.utils import format_bytes, parse_bytes, parse_timedelta
from distributed import Client, LocalCluster, Security

from daskseis.errors import DaskseisError, warn

_LOOPBACK = "127.0.0.1"
_ROLES = ("scheduler", "worker", "client")
_LEAST_MEMORY = 400e6
# Dask's profiler and watchdog wake each process 200 times a second, on the cores that the workers need.
_CALM = {"distributed.worker.profile.interval": "200ms", "distributed.admin.tick.interval": "500ms"}


@contextlib.contextmanager
def local(workers: int, memory_limit: str | None, dashboard: str | None) -> Iterator[Client]:
    """A client of `workers` processes on this machine, with one thread each, that listen on loopback only."""
    limit: Any = "auto"
    if memory_limit is not None:
        try:
            limit = parse_bytes(memory_limit)
        except ValueError:
            raise DaskseisError(f"--memory-limit is a size such as 4GB, not {memory_limit!r}.") from None
        if limit < _LEAST_MEMORY:
            raise DaskseisError(
                f"--memory-limit {memory_limit} is {format_bytes(limit)}, and Python with its libraries "
                "takes about 300 MB in each worker. Give 400MB or more."
            )
    host, port = dashboard_address(dashboard)
    plain = {"distributed.comm.require-encryption": False, "distributed.comm.tls.ca-file": None}
    plain |= {f"distributed.comm.tls.{role}.{part}": None for role in _ROLES for part in ("cert", "key")}
    with (
        dask.config.set(plain if _lacks_certificates() else {}),
        _started(workers, limit, host, port) as cluster,
        Client(cluster) as client,
    ):
        # Ctrl-C reaches the whole process group. This process closes the workers, without their tracebacks.
        client.run(_ignore_interrupts)
        if dashboard and port and f":{port}/" not in client.dashboard_link:
            warn(f"port {port} is taken, so the dashboard is on another.")
        yield client


def _started(workers: int, limit: Any, host: str, port: int) -> LocalCluster:
    with warnings.catch_warnings(), dask.config.set(_CALM):
        warnings.filterwarnings("ignore", "Port .* is already in use")
        try:
            return LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                memory_limit=limit,
                host=_LOOPBACK,
                dashboard_address=f"{host}:{port}",
                silence_logs=logging.CRITICAL,  # A task's error comes back as one message.
            )
        except RuntimeError as error:
            raise DaskseisError(f"the local cluster did not start: {error.__cause__ or error}") from None


def _lacks_certificates() -> bool:
    """Whether Dask's settings name TLS files that are not there, as the image's do until some are mounted."""
    tls = dask.config.get("distributed.comm.tls")
    names = [
        tls.get("ca-file"),
        *(tls.get(role, {}).get(part) for role in _ROLES for part in ("cert", "key")),
    ]
    return any(name and "\n" not in name and not Path(name).exists() for name in names)


def dashboard_address(dashboard: str | None) -> tuple[str, int]:
    """The host and port that ``--dashboard`` names."""
    host, _, port = (dashboard or "8787").rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise DaskseisError(f"--dashboard is PORT or HOST:PORT, not {dashboard!r}.")
    return host or _LOOPBACK, int(port)


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def remote(
    scheduler: str, is_file: bool, tls: tuple[Path | None, Path | None, Path | None]
) -> Iterator[Client]:
    """A client of the scheduler at an address, or at the one that a scheduler file names."""
    address = _address_in(Path(scheduler).expanduser()) if is_file else scheduler
    authority, certificate, key = tls
    security = None
    if any(tls):
        if not (authority and certificate):
            raise DaskseisError("TLS needs --tls-ca-file and --tls-cert, and --tls-key if the key is apart.")
        address = address if "://" in address else f"tls://{address}"
        if not address.startswith("tls://"):
            raise DaskseisError(f"the TLS options were given, but {address} is not encrypted. Use tls://.")
        security = Security(
            tls_ca_file=str(authority),
            tls_client_cert=str(certificate),
            tls_client_key=str(key) if key else None,
            require_encryption=True,
        )
    if security is None and _lacks_certificates():
        raise DaskseisError(
            "Dask's settings (distributed.comm.tls) name certificates that are not there. Mount them, or "
            "give --tls-ca-file, --tls-cert and --tls-key."
        )
    try:
        if (
            address.startswith("tls://")
            and not (security or Security()).get_connection_args("client")["ssl_context"]
        ):
            raise DaskseisError(
                f"{address} takes only clients with a certificate. "
                "Give --tls-ca-file, --tls-cert and --tls-key."
            )
        client = Client(address, security=security)
    except DaskseisError:
        raise
    except ssl.SSLError as error:
        raise DaskseisError(
            f"the TLS files cannot be used ({error}). Give a certificate and its key, in PEM."
        ) from None
    except (OSError, ValueError, RuntimeError) as error:
        raise DaskseisError(
            f"no connection to the scheduler at {address}: {error}. Check the address, that the scheduler is "
            "running, and any certificates."
        ) from None
    with client:
        yield client


def _address_in(path: Path) -> str:
    """The scheduler may be starting too, so its file is waited for as long as a connection would be."""
    deadline = time.monotonic() + parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    while True:
        try:
            return str(json.loads(path.read_bytes())["address"])
        except FileNotFoundError, ValueError, KeyError, TypeError:
            if time.monotonic() > deadline or (path.exists() and time.time() - path.stat().st_mtime > 5):
                state = "is not a scheduler file" if path.exists() else "does not exist"
                raise DaskseisError(
                    f"{path} {state}. `dask scheduler --scheduler-file` writes one."
                ) from None
            time.sleep(0.2)
