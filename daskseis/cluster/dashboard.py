"""The daskseis page, and what a scheduler keeps for it.

The job's own process sends its state to the scheduler, which therefore needs no access to the store. A job
without a cluster can serve the page itself.
"""

from __future__ import annotations

import asyncio
import contextlib
import re
import threading
import uuid
from collections.abc import Callable, Iterator
from importlib import resources
from typing import Any

from distributed import SchedulerPlugin
from tornado import httpserver, netutil, web

_NAME, _JOBS_SHOWN = "daskseis", 6
_ENDED = ("finished", "stopped")
_FILES = {
    "": ("page.html", "text/html"),
    ".js": ("page.js", "text/javascript"),
    ".css": ("page.css", "text/css"),
}


class _Handler(web.RequestHandler):
    def initialize(self, state: Callable[[], dict[str, Any]]) -> None:
        self.state = state

    def get(self, ending: str) -> None:
        self.set_header("Content-Security-Policy", "default-src 'self'; img-src 'self' data:")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-store")
        if ending == ".json":
            self.write(self.state())
            return
        name, kind = _FILES[ending]
        self.set_header("Content-Type", f"{kind}; charset=utf-8")
        self.write((resources.files(__package__) / "page" / name).read_bytes())


def _route(state: Callable[[], dict[str, Any]]) -> Any:
    return r"(?:/.*)?/daskseis(|\.js|\.css|\.json)", _Handler, {"state": state}


class _Plugin(SchedulerPlugin):
    """Serves the page, and tells running jobs of each task that ends."""

    name, idempotent = _NAME, True

    async def start(self, scheduler: Any) -> None:
        self.scheduler = scheduler
        self.jobs: dict[str, Any] = {}
        self.turns: dict[str, Any] = {}
        scheduler.set_metadata([_NAME], {"jobs": self.jobs, "turns": self.turns})
        with contextlib.suppress(AttributeError):  # Without a server of this name, jobs run with no page.
            scheduler.http_application.add_handlers(".*$", [_route(self.state)])

    def state(self) -> dict[str, Any]:
        ended = [path for path, job in self.jobs.items() if job["state"] in _ENDED]
        for path in ended[: max(0, len(self.jobs) - _JOBS_SHOWN)]:
            del self.jobs[path]
        return {"jobs": list(self.jobs.values())[::-1], "workers": len(self.scheduler.identity()["workers"])}

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if finish == "memory" and any(self.turns.values()):
            self.scheduler.log_event(_NAME, key)

    def remove_client(self, scheduler: Any, client: str) -> None:
        for run in [run for run, turn in self.turns.items() if not turn or turn[0] == client]:
            del self.turns[run]
        for job in self.jobs.values():
            if job["client"] == client and job["state"] not in _ENDED:
                job["state"] = "stopped"


def install(client: Any) -> None:
    """Put the page on a client's scheduler, if it is not there."""
    client.register_plugin(_Plugin())


class Turns:
    """Lets jobs share a cluster evenly: a newcomer's priorities start where the others' have come to."""

    def __init__(self, client: Any) -> None:
        self._client, self._keys = client, [_NAME, "turns", uuid.uuid4().hex]

    def next(self) -> float:
        """A job's first priority. Among other Dask work, it is first come, first served."""
        if others := [turn[1] for turn in self._client.get_metadata(self._keys[:2]).values() if turn]:
            return max(others)
        return 0.0 if any(self._client.processing().values()) else 0.5

    def set(self, priority: float | None) -> None:
        """Say which priority this job has come to; None when it has ended."""
        self._client.set_metadata(self._keys, None if priority is None else [self._client.id, priority])


_listeners: dict[str, list[Callable[[Any], None]]] = {}
"""By client: one can subscribe to a topic only once, and may run several jobs."""


@contextlib.contextmanager
def following(client: Any, listener: Callable[[Any], None]) -> Iterator[Turns]:
    """Have `listener` called with the key of each task that ends on the cluster."""
    listeners, turns = _listeners.setdefault(client.id, []), Turns(client)

    async def tell(event: Any) -> None:
        for each in listeners:
            each(tuple(event[1]) if isinstance(event[1], list) else event[1])

    if not listeners:
        client.subscribe_topic(_NAME, tell)
    listeners.append(listener)
    try:
        yield turns
    finally:
        listeners.remove(listener)
        if client.status == "running":
            with contextlib.suppress(OSError):
                turns.set(None)
                if not listeners:
                    client.unsubscribe_topic(_NAME)


class Page:
    """The page on a client's scheduler. `link` is None if the scheduler serves no dashboard."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self.link: str | None = None
        with contextlib.suppress(KeyError):
            self.link = re.sub(r"/(status/?)?$", "", client.dashboard_link or "") + "/daskseis"
        self.link = None if self.link == "/daskseis" else self.link

    def show(self, job: dict[str, Any]) -> None:
        """Put a job's state on the page."""
        if self._client.status == "running":  # A scheduler that is gone is reported by the job itself.
            with contextlib.suppress(OSError):
                self._client.set_metadata([_NAME, "jobs", job["path"]], job | {"client": self._client.id})


class OwnPage:
    """The page of a job without a cluster, served by a thread of this process."""

    def __init__(self, host: str, port: int) -> None:
        try:
            sockets = netutil.bind_sockets(port, host)
        except OSError:
            sockets = netutil.bind_sockets(0, host)
        self.link: str | None = f"http://{host}:{sockets[0].getsockname()[1]}/daskseis"
        self._jobs: list[dict[str, Any]] = []
        self._closed = threading.Event()
        threading.Thread(target=asyncio.run, args=[self._serve(sockets)], daemon=True).start()

    async def _serve(self, sockets: list[Any]) -> None:
        routes = [_route(lambda: {"jobs": self._jobs}), ("/", web.RedirectHandler, {"url": "/daskseis"})]
        server = httpserver.HTTPServer(web.Application(routes, log_function=lambda _: None))
        server.add_sockets(sockets)
        while not self._closed.is_set():
            await asyncio.sleep(1 / 4)
        server.stop()

    def show(self, job: dict[str, Any]) -> None:
        """Put a job's state on the page."""
        self._jobs = [job]

    def close(self) -> None:
        """Stop serving."""
        self._closed.set()
