"""Run a scene-unmix command on SLURM jobs, which end when it does. Dask's settings describe one job."""

import shlex
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
import dask
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Security, Status
from scene_unmix.pipeline.signals import StopSignals

from scene_unmix import dask_tls
from scene_unmix.cli import exits, main

LOOPBACK = "127.0.0.1:0"  # Dask opens an HTTP port even without a dashboard.
# A worker that paused for want of memory would hold up every round, and nothing would wake it.
NO_PAUSE = "export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False"


def site(key: str) -> Any:
    return dask.config.get(f"jobqueue.slurm.{key}")


def worker_flags() -> list[str]:
    flags = ["--no-dashboard", "--dashboard-address", LOOPBACK]
    for role, flag in ("worker", "--preload"), ("nanny", "--preload-nanny"):
        # The flag replaces the preloads of Dask's settings, so it names them too.
        for module in dict.fromkeys([*dask.config.get(f"distributed.{role}.preload"), dask_tls.__name__]):
            flags += [flag, shlex.quote(module)]
    return [*flags, *site("worker-extra-args")]


class Job(SLURMJob):
    """Keeps sbatch's refusal, which the cluster would only log while the run waited for workers."""

    refusal = ""

    def __init__(self, *args: Any, security: Security, **kwargs: Any) -> None:
        # dask-jobqueue would put these paths into the job's script unquoted.
        files = security.get_tls_config_for_role("worker")
        for name in filter(files.get, ("ca_file", "cert", "key")):
            flag = f"--tls-{name.replace('_', '-')}"
            kwargs["worker_extra_args"] = [*kwargs["worker_extra_args"], flag, shlex.quote(files[name])]
        super().__init__(*args, **kwargs)

    async def start(self) -> None:
        try:
            await super().start()
        except (RuntimeError, OSError) as error:
            self.refusal, self.status = str(error).rpartition("stderr:")[2], Status.running


@contextmanager
def encryption(shared_folder: str) -> Iterator[Security]:
    """Other users of the machine can reach the scheduler's port, so it is never without TLS."""
    if Security().tls_ca_file:
        yield Security(require_encryption=True)
        return
    made = Security.temporary()
    with tempfile.TemporaryDirectory(prefix=".scene-unmix-keys-", dir=shared_folder) as private:
        cert, key = Path(private, "cert.pem").absolute(), Path(private, "key.pem").absolute()
        cert.write_text(made.tls_client_cert)
        key.write_text(made.tls_client_key)
        roles = {role: {"cert": str(cert), "key": str(key)} for role in ("scheduler", "worker", "client")}
        settings = {"ca-file": str(cert), **roles}
        with dask.config.set({f"distributed.comm.tls.{name}": value for name, value in settings.items()}):
            yield Security(require_encryption=True)


async def refusals(cluster: SLURMCluster) -> list[str]:
    await cluster
    return [job.refusal for job in cluster.workers.values() if job.refusal]


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("--jobs", type=click.IntRange(1), default=2, show_default=True, help="Worker jobs to submit.")
@click.argument("command", type=click.Choice(["run", "batch", "plan"]))
@click.argument("arguments", nargs=-1)
def with_workers(jobs: int, command: str, arguments: tuple[str, ...]) -> None:
    """Submit worker jobs, and run `scene-unmix COMMAND ARGUMENTS...` on them."""
    options = {
        "scheduler_options": {"dashboard": False, "dashboard_address": LOOPBACK} | site("scheduler-options"),
        "worker_extra_args": worker_flags(),
        "job_script_prologue": [NO_PAUSE, *site("job-script-prologue")],
    }
    with (
        StopSignals(),
        encryption(site("shared-temp-directory") or ".") as security,
        SLURMCluster(job_cls=Job, security=security, **options) as cluster,
    ):
        cluster.scale(jobs=jobs)
        if refused := cluster.sync(refusals, cluster):
            raise exits.Failure(f"Cannot submit the workers: {refused[0]}", exits.NO_RESOURCES)
        # The queue may be long. A --wait among the arguments comes later, and wins.
        main([command, "--scheduler", cluster.scheduler_address, "--wait", "7200", *arguments], "scene-unmix")


if __name__ == "__main__":
    with_workers()
