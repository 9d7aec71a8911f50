"""``daskseis run``."""

from __future__ import annotations

import contextlib
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from daskseis.cli.jobs import ClusterOptions, cluster_options
from daskseis.errors import DaskseisError

if TYPE_CHECKING:
    from daskseis.cli.flows import Step
    from daskseis.cluster.outputs import Output


@click.command("run")
@click.argument("flow", type=click.Path(path_type=Path))
@cluster_options
def command(flow: Path, cluster: ClusterOptions, overwrite: bool, dry_run: bool) -> None:
    """Run the steps listed in a TOML file, from input files to outputs.

    The flow is checked before anything is computed, and is kept in each stored result. Paths are relative to
    the file. A flow that was stopped resumes.

    \b
        [input]
        files = "line/*.sgy"
    \b
        [[step]]
        call = "beam_power"
        velocity = "4000:5000:50"
        x = "0:1200:4"
        z = "0:1200:4"
        out = "sweep.zarr"
    \b
        [[step]]
        call = "detect"
        out = "targets.csv"
    """
    from daskseis.cli import flows
    from daskseis.cluster.outputs import Output

    steps, text = flows.read(flow)
    outputs = {
        index: Output(step.out, overwrite, command=True)
        for index, step in enumerate(steps)
        if step.out and step.gives == "array"
    }
    first = next(iter(outputs.values()), None)
    with contextlib.ExitStack() as stack:
        for output in outputs.values():
            output.check() if dry_run else stack.enter_context(output)
        for path in (step.out for step in steps if step.out and step.gives != "array"):
            if first is not None:
                first.claim(path)
            elif path.exists() and not overwrite:
                raise DaskseisError(f"{path} exists. Pass --overwrite to replace it, or write elsewhere.")
        stack.enter_context(cluster.entered(*outputs.values()))
        results = _rehearse(steps, outputs, dry_run)
        for index, step in enumerate(() if dry_run else steps):
            result = results[index] if step.source is None else step.call(results)
            if index in outputs:
                result = outputs[index].write(result.assign_attrs(flow=text))
            elif step.out:
                flows.write_side_file(result, step.out)
            if step.gives == "table":
                click.echo(
                    result.to_string(index=False, max_rows=20)
                    if len(result)
                    else f"{step.title}: nothing found."
                )
            if step.out:
                click.echo(f"{step.title}: {step.table['out']}")
            results[index] = result


class _ComputesError(Exception):
    pass


def _rehearse(steps: list[Step], outputs: dict[int, Output], dry_run: bool) -> dict[int, Any]:
    """Build each step as far as can be without computing, so that its function checks its arguments."""
    import dask
    import dask.array as da
    import xarray as xr

    from daskseis.cluster import estimate, formats

    def refuse(*_: Any, **__: Any) -> None:
        raise _ComputesError

    def stand_in(array: xr.DataArray) -> xr.DataArray:
        return array.copy(data=da.ones_like(array.data)) if array.chunks else array

    results: dict[int, Any] = {}
    after_store: set[int] = set()
    for index, step in enumerate(steps):
        if step.source is None:
            results[index] = step.call(results)
        elif step.uses <= results.keys() and step.gives != "picture":
            quiet = contextlib.nullcontext() if dry_run else warnings.catch_warnings(action="ignore")
            with contextlib.suppress(_ComputesError), dask.config.set(scheduler=refuse), quiet:
                results[index] = step.call(results)
        if step.uses & (after_store | outputs.keys()):
            after_store.add(index)
        if index in outputs and index in results:
            result, output = results[index], outputs[index]
            with step.table.blame("out"):
                formats.storable(result, output.path)
            if dry_run:
                found = estimate(result) if index in after_store else output.estimate(result)
                click.echo(f"{step.title}: {step.table['out']}\n{found}")
            results[index] = (
                result.map(stand_in, keep_attrs=True) if isinstance(result, xr.Dataset) else stand_in(result)
            )
        elif dry_run and step.out:
            click.echo(f"{step.title}: {step.table['out']} (not estimated)")
    return results
