"""One cluster for all the scenes of a batch."""

from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from scene_unmix.errors import UnmixError
from scene_unmix.pipeline.cluster import connect
from scene_unmix.pipeline.cluster.execution import Execution
from scene_unmix.pipeline.cluster.local import LocalCluster, default_workers
from scene_unmix.pipeline.cluster.runner import WorkLostError, available_memory


class BatchCluster(ExitStack):
    """Joins the scheduler once. With no choice made, the first large scene starts workers, which stay."""

    def __init__(self, execution: Execution) -> None:
        super().__init__()
        self._execution, self._cluster = execution, execution.client
        if self._cluster is None and execution.workers is None:
            self._cluster = connect.ambient_cluster()
        if isinstance(self._cluster, str):
            from scene_unmix.pipeline.cluster import dask_connection

            self._cluster = dask_connection.connect(self._cluster, execution.wait)
            self.callback(self._cluster.close)

    def client_for(self, values: int) -> Any:
        """What to give `unmix` as its client, for a scene of this size."""
        execution = self._execution
        if self._cluster is None and execution.workers is None and values >= connect.CLUSTER_VALUES:
            workers = default_workers(execution, available_memory())
            self._cluster = self.enter_context(LocalCluster(replace(execution, workers=workers)))
        return self._cluster

    def is_lost(self) -> bool:
        """Whether every further scene would only wait and fail."""
        try:
            if isinstance(self._cluster, LocalCluster):
                self._cluster.check()
            elif self._cluster is not None:
                from scene_unmix.pipeline.cluster.dask_connection import Connection

                workers = Connection(self._cluster, 0).ask(self._cluster.nthreads)
                return len(workers) < (self._execution.workers or 1)
        except (UnmixError, WorkLostError, OSError):
            return True
        return False
