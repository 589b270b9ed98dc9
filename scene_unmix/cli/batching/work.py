"""A batch from its arguments to its summary."""

import json
import logging
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from scene_unmix.cli import exits
from scene_unmix.cli.batching.cluster import BatchCluster
from scene_unmix.cli.batching.files import list_scenes, place_results
from scene_unmix.cli.batching.planning import as_text, plan_batch
from scene_unmix.cli.batching.scene import Unmixer
from scene_unmix.cli.batching.sharing import Leases
from scene_unmix.cli.batching.summary import Summary
from scene_unmix.cli.batching.turns import ClusterLostError, Turns
from scene_unmix.errors import InputError, OutputExistsError
from scene_unmix.io.export.endings import format_of
from scene_unmix.io.files.paths import Location, locate
from scene_unmix.io.files.staging import refuse_inputs
from scene_unmix.io.libraries.builtin_names import is_builtin
from scene_unmix.io.libraries.opening import open_library
from scene_unmix.model.options import Options
from scene_unmix.pipeline.cluster.execution import Execution
from scene_unmix.pipeline.signals import Terminated
from scene_unmix.pipeline.store.folder import ROOT, Folder
from scene_unmix.solver.engines import requested_device

log = logging.getLogger(__name__)


class Batch:
    """What would fail every scene is refused here, before anything is written."""

    def __init__(
        self,
        library: str,
        library_options: dict[str, Any],
        scene_options: dict[str, Any],
        options: dict[str, Any],
        quiet: bool,
    ) -> None:
        self._scene_options, self._options, self._quiet = scene_options, options, quiet
        self._storage = scene_options.get("storage_options")
        _from_options(Options, options)
        self._execution = _from_options(Execution, options)
        requested_device(self._execution.device, self._execution.engine)
        self._library_file = Location(library) if is_builtin(library) else locate(library, self._storage)
        self._library = open_library(library, storage_options=self._storage, **library_options)

    def plan(self, sources: Sequence[str], as_json: bool) -> str:
        scenes = list_scenes(sources, self._storage)
        figures = plan_batch(scenes, self._library, self._scene_options, self._options)
        return json.dumps(figures, indent=1) if as_json else as_text(figures)

    def run(
        self,
        sources: Sequence[str],
        output: str,
        summary: str | None,
        overwrite: bool,
        redo_changed: bool,
        like_first: bool = False,
    ) -> Summary:
        scenes, folder = list_scenes(sources, self._storage), Folder(locate(output, self._storage))
        file = locate(summary, self._storage) if summary else folder.location.child("summary.json")
        _check_places(folder, file, scenes)
        record = Summary(file, self._library_file, leases := Leases(folder))
        with leases.wait_for("names"):
            stores = dict(zip(place_results(scenes, folder), scenes, strict=True))
        record.begin(stores)
        try:
            with BatchCluster(self._execution) as cluster:
                options = self._options | {"progress": not self._quiet}
                unmixer = Unmixer(self._library, self._scene_options, options, cluster)
                turns = Turns(unmixer, folder, record, stores, overwrite, redo_changed, self._quiet)
                if like_first:
                    turns.settle_leader()
                turns.work_off()
        except ClusterLostError:
            log.error("The cluster cannot go on, so the batch stops here.")
        except BaseException as error:
            record.end(_exit_code(error))
            raise
        record.end(record.exit_code)
        return record


def _from_options(kind: type, options: dict[str, Any]) -> Any:
    return kind(**{field.name: options[field.name] for field in fields(kind) if field.name in options})


def _check_places(folder: Folder, summary: Location, scenes: Sequence[Location]) -> None:
    if (folder.location.is_local and folder.location.is_file()) or folder.get(ROOT) is not None:
        raise OutputExistsError(f"{folder} is a file or a Zarr store: give -o a folder for the results")
    if format_of(folder.location) and not folder.names():  # Earlier releases made a folder of any name.
        raise InputError(
            f"-o is the folder for the results, and {folder.location.name} is a file's name: give a folder, "
            f"and afterwards run 'scene-unmix export FOLDER {folder.location.name}'"
        )
    files = [Path(file.url) for file in (summary, folder.location.child(summary.name)) if file.is_local]
    refuse_inputs(files, [scene.url for scene in scenes if scene.is_local])


def _exit_code(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return exits.INTERRUPTED
    return exits.TERMINATED if isinstance(error, Terminated) else exits.exit_code(error)
