"""Run the images that build.py made, as Docker and Kubernetes would. Run it as root."""

import ctypes
import json
import os
import re
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import click
import psutil
import yaml
from build import ROOT, buildah, said

CLONE_NEWNET = 0x40000000
PATIENCE_SECONDS = 3600
NOT_KEPT = "The compiled kernels cannot be kept"
MAKE_INPUTS = """
import scene_unmix as su
from scene_unmix.evaluate.synthetic import make_scene
from scene_unmix.io.libraries.writer import write_library

made = make_scene((256, 256), chunks=64)
made.to_zarr("scenes/field.zarr")
write_library(made.library, "library.csv")
su.unmix("scenes/field.zarr", "library.csv", output="unbroken.zarr")
"""
COMPARE = """
import scene_unmix as su

first, second = (su.open_result(name)["abundance"].values for name in ("unbroken.zarr", "results/field.zarr"))
print(f"The largest difference from an unbroken run is {abs(first - second).max():.1e}.")
assert abs(first - second).max() < 1e-4
"""


class Container:
    """Its processes share the folder `data`, which they see as /data."""

    def __init__(self, work: Path, image: str, stack: ExitStack) -> None:
        self._buildah, self._stack = buildah(work), stack
        self._name = said(*self._buildah, "from", "--pull-never", f"localhost/scene-unmix:{image}")
        stack.callback(said, *self._buildah, "rm", self._name)
        self.files = Path(said(*self._buildah, "mount", self._name))
        self.entry = json.loads(said(*self._buildah, "inspect", self._name))["OCIv1"]["config"]["Entrypoint"]
        self.data = self.volume()

    def volume(self) -> Path:
        (folder := Path(self._stack.enter_context(tempfile.TemporaryDirectory()))).chmod(0o777)
        return folder

    def start(self, command: Sequence[str], *flags: str, **streams: Any) -> psutil.Popen:
        run = *self._buildah, "run", "--isolation=chroot", f"--volume={self.data}:/data", *flags, self._name
        process = psutil.Popen([*run, "--", *command], stdin=subprocess.DEVNULL, text=True, **streams)
        self._stack.callback(kill, process)
        return process

    def run(self, command: Sequence[str], *flags: str, watch: Any = None) -> str:
        """Its messages, which are shown and given to `watch` as they come."""
        process, lines = self.start(command, *flags, stdout=subprocess.PIPE, stderr=subprocess.STDOUT), []
        for line in process.stdout:
            click.echo(f"    {line}", nl=False)
            lines.append(line)
            if watch:
                watch(line)
        expect(process.wait() == 0 and "Traceback" not in "".join(lines), f"{command[0]} ends cleanly")
        return "".join(lines)

    def pod(self, spec: Mapping[str, Any], **given: str) -> tuple[Sequence[str], ...]:
        """The command and the flags that stand for a pod. `given` is what the operator would set."""
        (container,), user = spec["containers"], spec["securityContext"]
        environment = {item["name"]: item["value"] for item in container.get("env", ())} | given
        words = container["command"] + container["args"]
        flags = [f"--user={user['runAsUser']}:{user['runAsGroup']}", "--cap-drop=all"]
        flags += [f"--env={name}={value}" for name, value in environment.items()]
        mounts = {mount["mountPath"] for mount in container.get("volumeMounts", ())} - {"/data"}
        flags += [f"--volume={self.volume()}:{path}" for path in mounts]
        return [re.sub(r"\$\((\w+)\)", lambda name: environment[name[1]], word) for word in words], *flags


def kill(process: psutil.Popen) -> None:
    with suppress(psutil.NoSuchProcess):
        for each in [process, *process.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                each.kill()
    process.wait()


def expect(holds: bool, what: str) -> None:
    if not holds:
        raise click.ClickException(f"It is not true that {what}")


@contextmanager
def step(title: str) -> Iterator[None]:
    click.echo(f"{title}:")
    yield
    click.echo(f"Passed: {title}\n")


def check_demo(container: Container) -> None:
    demo, other, cache = (
        [*container.entry, "demo", "-o"],
        "--user=4321:4321",
        container.files / "var/cache/numba",
    )
    built = sorted(cache.rglob("*"))
    for title, flags in ("as the image's user", []), ("as another user", [other]):
        with step(f"The demo {title}"):
            expect(NOT_KEPT not in container.run([*demo, title], *flags), "the cache can be written")
            expect(bool(built) and sorted(cache.rglob("*")) == built, "the build's kernels are used")
    with step("The demo with the package, the cache and the home folder unwritable"):
        locked = f"--volume={cache}:/var/cache/numba:ro", "--env=HOME=/nonexistent"
        expect(NOT_KEPT in container.run([*demo, "locked"], other, *locked), "it says that it compiles")


def check_job(container: Container) -> None:
    job = next(yaml.safe_load_all((ROOT / "deploy/kubernetes/job-cpu.yaml").read_text()))["spec"]
    cluster, address = job["cluster"]["spec"], {"DASK_SCHEDULER_ADDRESS": "tcp://127.0.0.1:8786"}
    with step("The Kubernetes job, with a worker killed"), (container.data / "pods.log").open("w") as log:

        def worker(name: str) -> psutil.Popen:
            pod = container.pod(cluster["worker"]["spec"], DASK_WORKER_NAME=name, **address)
            return container.start(*pod, stdout=log, stderr=log)

        def replace_workers(line: str) -> None:
            if " Round 3:" in line and len(workers) == cluster["worker"]["replicas"]:
                kill(workers[0])
                workers.append(worker("replacement"))

        container.run(["python", "-c", MAKE_INPUTS])
        container.start(*container.pod(cluster["scheduler"]["spec"]), stdout=log, stderr=log)
        workers = [worker(f"worker-{number}") for number in range(cluster["worker"]["replicas"])]
        messages = container.run(*container.pod(job["job"]["spec"], **address), watch=replace_workers)
        expect("A worker was lost" in messages, "the run noticed the loss")
        container.run(["python", "-c", COMPARE])


def check_gpu(container: Container) -> None:
    with step("CuPy and dask-cuda load, and without a GPU the demo runs on the CPU"):
        container.run(["python", "-c", "import cupy, dask_cuda; print('CuPy', cupy.__version__)"])
        container.run([*container.entry, "demo", "-o", "demo.zarr"])
        device = json.loads((container.data / "demo.zarr/zarr.json").read_text())["attributes"]["device"]
        expect(device == "cpu", "it ran on the CPU")


def leave_the_network() -> None:
    """The manifests listen on every interface. From here on there is only a loopback of our own."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET):
        raise click.ClickException(f"Cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    said("ip", "link", "set", "lo", "up")


@click.command()
@click.argument("work", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.argument("images", nargs=-1, required=True, type=click.Choice(["cpu", "gpu"]))
def check(work: Path, images: tuple[str, ...]) -> None:
    """Try scene-unmix:IMAGE for each of IMAGES, from the folder WORK."""
    leave_the_network()
    signal.signal(signal.SIGALRM, lambda *_: expect(False, f"the checks end in {PATIENCE_SECONDS} s"))
    signal.alarm(PATIENCE_SECONDS)
    for image in images:
        with ExitStack() as stack:
            container = Container(work, image, stack)
            for trial in (check_demo, check_job) if image == "cpu" else (check_gpu,):
                trial(container)


if __name__ == "__main__":
    check()
