"""``daskseis status``."""

from __future__ import annotations

import click


@click.command("status")
@click.argument("store")
@click.option("--watch", is_flag=True, help="Keep the report up to date until the job ends.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
def command(store: str, watch: bool, as_json: bool) -> None:
    """Show how far a job is, its map and its best targets so far.

    STORE is what the job's --out named. The job may be running anywhere, waiting, stopped or finished.
    """
    import dataclasses
    import json
    import time

    from rich.console import Console

    from daskseis.cli.job_report import report
    from daskseis.cluster.progress import look

    console = Console(highlight=False)
    while True:
        now, preview = look(store)
        if as_json:
            click.echo(json.dumps(dataclasses.asdict(now)))
        else:
            if watch:
                console.clear()
            console.print(report(now, preview, console.width))
        if not watch or now.state in ("finished", "stopped"):
            return
        time.sleep(2)
