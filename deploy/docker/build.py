"""Build the images with buildah, which needs neither a daemon nor a registry. Run it as root, on Debian."""

import ast
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import click

ROOT = Path(__file__).resolve().parents[2]
DOCKERFILES = {"cpu": "Dockerfile", "gpu": "Dockerfile.gpu"}
DEBIAN = "testing"  # No stable release has Python 3.14 yet.


def buildah(work: Path) -> list[str]:
    """The command, with its images kept in `work`. The vfs driver asks nothing of the kernel."""
    return ["buildah", f"--root={work}/images", f"--runroot={work}/state", "--storage-driver=vfs"]


def said(*command: object) -> str:
    return subprocess.check_output(list(map(str, command)), text=True).strip()


def make_base(work: Path, mirror: str | None) -> str:
    """Debian with Python, from its packages."""
    if not said(*buildah(work), "images", "--quiet", "--filter=reference=localhost/debian-python"):
        container = said(*buildah(work), "from", "scratch")
        packages = "--variant=minbase", "--include=python3,python3-venv,ca-certificates"
        files = said(*buildah(work), "mount", container)
        subprocess.run(["debootstrap", *packages, DEBIAN, files, *filter(None, [mirror])], check=True)
        said(*buildah(work), "config", "--env=PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", container)
        said(*buildah(work), "commit", "--quiet", "--rm", container, "debian-python")
    return "localhost/debian-python"


@contextmanager
def package_settings() -> Iterator[list[str]]:
    """Flags that lend the build this machine's settings of pip and apt, and the files that pip's name.

    They are mounted, so none of them stays in an image.
    """
    listed = re.findall(
        r"^(:env:|global|install)\.(.+?)=(.*)", said(sys.executable, "-m", "pip", "config", "list"), re.M
    )
    by_rank = sorted(listed, key=lambda item: ["global", "install", ":env:"].index(item[0]))
    pip = {key: " ".join(ast.literal_eval(value).split()) for _, key, value in by_rank if key != "cache-dir"}
    words = (word.removeprefix("file://") for value in pip.values() for word in value.split())
    named = {Path(word) for word in words if word.startswith("/") and Path(word).exists()}
    # A local index links to files that lie beside it.
    lent = {path.parent if path.name == "simple" else path for path in named}
    settings = {
        "/etc/pip.conf": ["[global]", *(f"{key} = {value}" for key, value in pip.items())],
        "/etc/apt/apt.conf.d/99host": re.findall(
            r"^Acquire::(?:http|Check).*", said("apt-config", "dump"), re.M
        ),
    }
    with tempfile.TemporaryDirectory() as private:
        flags = [f"--volume={path}:{path}:ro" for path in sorted(lent)]
        for target, lines in settings.items():
            (file := Path(private, Path(target).name)).write_text("\n".join([*lines, ""]))
            flags.append(f"--volume={file}:{target}:ro")
        yield flags


@click.command()
@click.argument("work", type=click.Path(file_okay=False, resolve_path=True, path_type=Path))
@click.argument("images", nargs=-1, required=True, type=click.Choice(list(DOCKERFILES)))
@click.option("--base", help="The image to start from.  [default: one that debootstrap makes]")
@click.option("--mirror", help="Debian's mirror, for debootstrap.")
def build(work: Path, images: tuple[str, ...], base: str | None, mirror: str | None) -> None:
    """Build scene-unmix:IMAGE for each of IMAGES, in the folder WORK. gpu starts from cpu."""
    with package_settings() as lent:
        for image in sorted(images):
            start = "localhost/scene-unmix:cpu" if image == "gpu" else base or make_base(work, mirror)
            file, tag = ROOT / "deploy/docker" / DOCKERFILES[image], f"scene-unmix:{image}"
            flags = "--isolation=chroot", f"--build-arg=BASE={start}", f"--file={file}", f"--tag={tag}"
            subprocess.run([*buildah(work), "build", *flags, *lent, ROOT], check=True)


if __name__ == "__main__":
    build()
