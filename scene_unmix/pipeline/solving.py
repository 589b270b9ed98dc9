"""One scene, or one date of a series, from its recipe to its maps."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import xarray as xr

from scene_unmix.pipeline.cluster.runner import Future
from scene_unmix.pipeline.correcting.stored import Diverted
from scene_unmix.pipeline.one_pass import OnePass
from scene_unmix.pipeline.preparation import Prepared
from scene_unmix.pipeline.progress import Progress
from scene_unmix.pipeline.round_loop import RoundLoop
from scene_unmix.pipeline.setbacks import Setbacks
from scene_unmix.pipeline.store import dataset
from scene_unmix.pipeline.store.checkpoint import Checkpoint
from scene_unmix.pipeline.store.description import describe
from scene_unmix.pipeline.store.folder import Folder
from scene_unmix.pipeline.store.layers import Layout
from scene_unmix.pipeline.store.output import Output
from scene_unmix.pipeline.tiles import finishing, tasks


@dataclass(frozen=True)
class Solved:
    prepared: Prepared
    small: xr.Dataset  # all but the maps
    layout: Layout
    tiles: list[Future]

    def with_maps(self, lazy: bool = False) -> xr.Dataset:
        """The whole result, if its maps were not stored. `lazy` ones stay on the cluster."""
        tiles = self.tiles if lazy else self.prepared.runner.gather(self.tiles)
        return dataset.with_layers(self.small, self.prepared.job, self.layout, tiles, lazy)


Passes = RoundLoop | OnePass


def passes_for(prepared: Prepared, setbacks: Setbacks, checkpoint: Checkpoint | None) -> Passes:
    """It lasts through all the attempts, and remembers how far they came."""
    return (RoundLoop if prepared.recipe.problem else OnePass)(prepared, setbacks, checkpoint)


def solve(
    prepared: Prepared,
    passes: Passes,
    progress: Progress,
    output: Output | None,
    place: Callable[[Layout], Layout],
) -> Solved:
    """One attempt. Checkpoints go to `output`, and `place` gives the layout the folder for its maps."""
    plan, inputs, runner = prepared.plan, prepared.inputs, prepared.runner
    if output:
        runner.gather(runner.map(Folder.check_shared, [(w.address, output.folder) for w in runner.workers()]))

    def laid_out(gaps: bool) -> Layout:
        layout = place(Layout.of(prepared.match, prepared.recipe, inputs.options, gaps))
        if inputs.correcting and layout.folder:
            layout = replace(layout, folder=Diverted(layout.folder.location, layout.folder))
        if output:
            output.lease.confirm()
        return layout

    which = f"{len(plan.grid)} tile{'s' * (len(plan.grid) > 1)} of {plan.tile[0]} x {plan.tile[1]}"
    if isinstance(passes, OnePass):
        progress.stage(f"Fitting the library to {which}")
        layout = laid_out(gaps=True)
        tiles, whole = passes.run(layout, output, progress)
        return Solved(prepared, describe(prepared, None, whole), layout, tiles)

    progress.stage(f"Loading {which}")
    rounds, summary = passes.run(output, progress)
    progress.stage("Fitting the whole library to each pixel" if prepared.recipe.fit else "Making the maps")
    layout = laid_out(summary.pixels < math.prod(plan.grid.shape))
    tiles = rounds.with_halos(finishing.finish, [runner.share(layout)] * len(plan.grid))
    shared = rounds.fetch(rounds.once(tasks.shared_of, rounds.common))
    small = describe(prepared, shared, rounds.combine(finishing.add_finished, tiles))
    return Solved(prepared, small, layout, tiles)
