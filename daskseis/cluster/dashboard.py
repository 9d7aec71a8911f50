"""The daskseis page on the scheduler's dashboard server.

The job's own process sends its state to the scheduler, which therefore needs no access to the store.
"""

from __future__ import annotations

import base64
import contextlib
import dataclasses
import logging
import re
from importlib import resources
from pathlib import Path
from typing import Any

from tornado import web

from daskseis.cluster.preview import Preview
from daskseis.cluster.progress import Status, duration

_JOBS_SHOWN = 6
_FILES = {
    "": ("page.html", "text/html"),
    ".js": ("page.js", "text/javascript"),
    ".css": ("page.css", "text/css"),
}


class Page:
    """The page on a client's scheduler. `link` is None if the scheduler serves no dashboard."""

    def __init__(self, client: Any) -> None:
        self._client = client
        client.run_on_scheduler(_install)
        self.link: str | None = None
        with contextlib.suppress(KeyError):
            self.link = re.sub(r"/(status/?)?$", "", client.dashboard_link or "") + "/daskseis"
        self.link = None if self.link == "/daskseis" else self.link

    def show(self, now: Status, preview: Preview | None) -> None:
        """Put a job's state on the page."""
        job = dataclasses.asdict(now) | {
            "name": Path(now.path).name,
            "elapsed": duration(now.elapsed),
            "time_left": None if now.time_left is None else duration(now.time_left),
            "client": self._client.id,
        }
        if preview is not None:
            levels = preview.levels()
            job["map"] = {
                "name": str(preview.arrays["name"]),
                "extent": preview.arrays["extent"].tolist(),
                "shape": list(levels.shape),
                "levels": base64.b64encode(levels.tobytes()).decode(),
            }
        with contextlib.suppress(OSError):  # A scheduler that is gone is reported by the job itself.
            self._client.run_on_scheduler(_post_job, job)


def _install(dask_scheduler: Any) -> None:
    if "daskseis" not in dask_scheduler.task_metadata:
        dask_scheduler.task_metadata["daskseis"] = {}
        route = (r"(?:/.*)?/daskseis(|\.js|\.css|\.json)", _Handler, {"scheduler": dask_scheduler})
        dask_scheduler.http_application.add_handlers(".*$", [route])
        logging.getLogger("distributed.worker").addFilter(_is_not_routine)


def _is_not_routine(record: logging.LogRecord) -> bool:
    """The scheduler would log each of a job's calls to it, several a second, all night."""
    return not record.getMessage().endswith(("function 'count_pending'", "function '_post_job'"))


def _post_job(job: dict[str, Any], dask_scheduler: Any) -> None:
    jobs = dask_scheduler.task_metadata.setdefault("daskseis", {})
    jobs[job["path"]] = job
    ended = [path for path, each in jobs.items() if _state(each, dask_scheduler) != "running"]
    for path in ended[: max(0, len(jobs) - _JOBS_SHOWN)]:
        del jobs[path]


def _state(job: dict[str, Any], scheduler: Any) -> str:
    return "stopped" if job["state"] == "running" and job["client"] not in scheduler.clients else job["state"]


class _Handler(web.RequestHandler):
    def initialize(self, scheduler: Any) -> None:
        self.scheduler = scheduler

    def get(self, ending: str) -> None:
        self.set_header("Content-Security-Policy", "default-src 'self'; img-src 'self' data:")
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Cache-Control", "no-store")
        if ending == ".json":
            jobs = self.scheduler.task_metadata.get("daskseis", {}).values()
            shown = [job | {"state": _state(job, self.scheduler)} for job in jobs]
            self.write({"jobs": shown[::-1], "workers": len(self.scheduler.workers)})
            return
        name, kind = _FILES[ending]
        self.set_header("Content-Type", f"{kind}; charset=utf-8")
        self.write((resources.files(__package__) / "page" / name).read_bytes())
