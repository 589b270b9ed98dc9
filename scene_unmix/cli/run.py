import time
from typing import TYPE_CHECKING, Any

import click

from scene_unmix.cli.library_options import library_options, pop_library_options
from scene_unmix.cli.run_options import held_cluster, run_options, shown_log, take_run_options
from scene_unmix.cli.scene_options import scene_options, take_scene_options
from scene_unmix.cli.settings import settings_option
from scene_unmix.pipeline.sizes import format_seconds

if TYPE_CHECKING:
    import xarray as xr

_LISTED = 10
_TRACE = 0.01  # a material that nowhere reaches this abundance is not reported as found


@click.command("run")
@click.argument("scene")
@click.argument("library")
@click.option(
    "-o", "--output", required=True, metavar="OUT.zarr", help="Where to store the result: path or URL."
)
@click.option("--overwrite", is_flag=True, help="Replace an earlier result.")
@click.option("--resume", is_flag=True, help="Carry on from the output's checkpoint, if it has one.")
@click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
@settings_option
@run_options
@scene_options
@library_options
def command(
    scene: str, library: str, output: str, overwrite: bool, resume: bool, quiet: bool, **flags: Any
) -> None:
    """Unmix SCENE with the spectra of LIBRARY. Every setting can be left to the data."""
    started = time.monotonic()
    with held_cluster(take_run_options(flags)) as options:
        from scene_unmix.api import unmix

        inputs, storage = open_inputs(scene, library, flags)
        options |= {
            "overwrite": overwrite,
            "resume": resume,
            "storage_options": storage,
            "progress": not quiet,
        }
        with shown_log(quiet):
            result = unmix(*inputs, output=output, **options)
    if not quiet:
        from scene_unmix.io.paths import Location

        click.echo(f"{summary(result)}\nTime:       {format_seconds(time.monotonic() - started)}")
        click.echo(f"Result:     {Location(output)}")


def open_inputs(scene: str, library: str, flags: dict[str, Any]) -> tuple[tuple[Any, Any], Any]:
    """The scene and the library as the flags describe them, and the storage options for any URL."""
    from scene_unmix.io.library import open_library
    from scene_unmix.io.scene import open_scene

    how = take_scene_options(flags)
    storage = how.get("storage_options")
    opened = (
        open_scene(scene, **how),
        open_library(library, storage_options=storage, **pop_library_options(flags)),
    )
    return opened, storage


def summary(result: "xr.Dataset") -> str:
    """The materials found, with their mean and highest abundances, and the fit."""
    columns = (result[name].to_numpy().tolist() for name in ("mean_abundance", "peak_abundance", "endmember"))
    found = sorted((row for row in zip(*columns, strict=True) if row[1] >= _TRACE), reverse=True)
    names = ["".join(c if c.isprintable() else " " for c in name)[:60] for _, _, name in found[:_LISTED]]
    lines = [f"Materials:  {len(found)} found of {result.sizes['endmember']}"]
    lines += [
        f"  {name:{max(map(len, names))}}  mean {mean:.3f}  peak {peak:.2f}"
        for name, (mean, peak, _) in zip(names, found, strict=False)
    ]
    lines += [f"  and {len(found) - _LISTED} more"] * (len(found) > _LISTED)
    attrs = result.attrs
    ending = "converged in" if attrs["converged"] else "not converged after"
    fit = f"residual RMSE {attrs['rmse']:.3g}, sensor noise {attrs['sensor_noise']:.3g}"
    return "\n".join([*lines, f"Fit:        {fit}; {ending} {attrs['rounds']} rounds"])
