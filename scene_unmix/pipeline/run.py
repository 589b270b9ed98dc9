"""A run from opened inputs to the result dataset."""

import atexit
import logging
import math
import shutil
import tempfile
import time
import warnings
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import xarray as xr

from scene_unmix.errors import ConvergenceWarning, ResourceError
from scene_unmix.io.paths import Location, locate
from scene_unmix.io.result import FORMAT_VERSION, open_result
from scene_unmix.pipeline import dataset, layers, tasks
from scene_unmix.pipeline.checkpoint import find_checkpoint
from scene_unmix.pipeline.connect import imagined_workers, open_runner
from scene_unmix.pipeline.execution import Execution
from scene_unmix.pipeline.inputs import Inputs
from scene_unmix.pipeline.output import Output
from scene_unmix.pipeline.planning import Plan
from scene_unmix.pipeline.progress import Progress
from scene_unmix.pipeline.runner import Runner, available_memory
from scene_unmix.pipeline.signals import StopSignals
from scene_unmix.pipeline.solve import Solve
from scene_unmix.pipeline.storage import Folder
from scene_unmix.solver.finish import Totals, objective
from scene_unmix.solver.shared import Shared

log = logging.getLogger(__name__)

_MEMORY_SHARE = 0.2  # of the client's free memory, up to which a result without an output is held in it


def make_plan(inputs: Inputs, execution: Execution) -> Plan:
    """The plan that `run` would follow. A local cluster is imagined, not started."""
    with imagined_workers(execution, inputs.reader) as runner:
        return Solve(inputs, execution, runner, StopSignals()).plan


def run(
    inputs: Inputs, execution: Execution, location: Location | None, overwrite: bool, resume: bool
) -> xr.Dataset:
    started = time.monotonic()
    with ExitStack() as stack:
        stop = stack.enter_context(StopSignals())
        output = Output(location, inputs.stamp, overwrite, resume) if location else None
        if output:
            output.check(inputs.files)
            if stack.enter_context(output).check():  # Again, now that no other run can change it.
                log.info("%s is complete already.", location)
                output.tidy()
                return open_result(output.folder.location)
        progress = stack.enter_context(Progress(execution.progress, inputs.options.tolerance))
        runner = stack.enter_context(open_runner(execution, inputs.reader))

        checkpoint = find_checkpoint(output.folder) if output and resume else None
        solve = Solve(inputs, execution, runner, stop, checkpoint)
        for note in (*solve.match.notes, *solve.recipe.notes):
            log.info("%s", note)
        log.debug("The plan:\n%s", solve.plan)

        lazy = output is None and solve.plan.result_bytes > _MEMORY_SHARE * available_memory()
        if lazy and not runner.lasting:
            output = stack.enter_context(Output(_temporary_store(solve.plan), inputs.stamp, False, False))
        if output:
            output.begin(solve.plan.result_bytes)
        result = solve.persist(lambda: _attempt(solve, runner, output, lazy, progress, started))
    if not result.attrs["converged"]:
        warnings.warn(
            f"The run did not converge in {result.attrs['rounds']} rounds: it is an estimated "
            f"{float(result['history_distance'][-1]):.1e} from the solution and tol is "
            f"{result.attrs['tol']:g}; raise max_rounds or tol",
            ConvergenceWarning,
            stacklevel=3,
        )
    return result


def _temporary_store(plan: Plan) -> Location:
    if not all(load.worker.is_here for load in plan.loads):
        raise ResourceError(
            "The result is too large for this machine's memory: give an output to write it to"
        )
    folder = tempfile.mkdtemp(prefix="scene-unmix-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    log.warning("The result is too large for memory, so it lies in %s until Python exits.", folder)
    return locate(Path(folder, "result.zarr"))


def _attempt(
    solve: Solve,
    runner: Runner,
    output: Output | None,
    lazy: bool,
    progress: Progress,
    started: float,
) -> xr.Dataset:
    plan, inputs = solve.plan, solve.inputs
    if output:
        runner.gather(runner.map(Folder.check_shared, [(w.address, output.folder) for w in runner.workers()]))
    progress.stage(
        f"Loading {len(plan.grid)} tile{'s' * (len(plan.grid) > 1)} of {plan.tile[0]} x {plan.tile[1]}"
    )
    rounds, summary = solve.run(output, progress)

    gaps = summary.pixels < math.prod(plan.grid.shape)
    layout = layers.Layout.of(solve.match, solve.recipe.members, inputs.options, gaps)
    if output:
        output.lease.confirm()
        layout = replace(layout, folder=output.folder)
    tiles = rounds.with_halos(layers.finish, [runner.share(layout)] * len(plan.grid))
    shared = rounds.fetch(rounds.once(tasks.shared_of, rounds.common))
    totals = rounds.combine(layers.add_finished, tiles).totals

    small = dataset.small_variables(inputs.scene, solve.match, solve.recipe, shared, totals)
    small.attrs = _attributes(solve, shared, totals) | {"seconds": time.monotonic() - started}
    if output is None:
        return dataset.with_layers(small, solve.job, layout, tiles if lazy else runner.gather(tiles), lazy)
    output.complete(dataset.zarr_files(small, layout, inputs.reader.shape[:2], plan.tile))
    return open_result(output.folder.location)


def _attributes(solve: Solve, shared: Shared, totals: Totals) -> dict[str, Any]:
    inputs, recipe, options = solve.inputs, solve.recipe, solve.inputs.options
    workers = [load.worker for load in solve.plan.loads if load.tiles]
    given = {name: value for name, value in asdict(options).items() if isinstance(value, str | bool)}
    scene = {
        f"scene_{key}": inputs.scene.attrs.get(key, "") for key in ("source", "open_options", "geometry")
    }
    return {
        "format_version": FORMAT_VERSION,
        "complete": True,
        "converged": bool(shared.history.distance[-1] <= options.tolerance),
        "objective": float(objective(recipe.problem, shared, totals)),
        "rounds": len(shared.history.distance),
        "rmse": math.sqrt(totals.squares / max(totals.voxels, 1)),
        "pixels": int(totals.pixels),
        **given,
        **(
            {"outlier_threshold": float(shared.multipliers.threshold)}
            if options.model and options.model.eta
            else {}
        ),
        **{name: float(value) for name, value in recipe.settings.items()},
        "tol": options.tolerance,
        "max_rounds": options.round_limit,
        "stripes": recipe.stripes,
        "model": "constrained" if options.model else "default",
        "tile": list(solve.plan.tile),
        "device": "+".join(sorted({"cuda" if worker.device_memory else "cpu" for worker in workers})),
        "engine": "+".join(sorted({worker.engine for worker in workers})),
        "sensor_noise": float(recipe.sensor_noise),
        **scene,
        "library_source": str(inputs.library.attrs.get("source", "memory")),
        "library_scale": float(solve.match.library_scale),
        "notes": solve.notes,
        **inputs.stamp,
    }
