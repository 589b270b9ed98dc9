"""The functions that users call."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any

import xarray as xr

from scene_unmix.core.arguments import fields_among
from scene_unmix.core.files import format_of
from scene_unmix.core.folder import Folder
from scene_unmix.core.paths import PATH, Source, locate
from scene_unmix.errors import InputError
from scene_unmix.matching.match import line_up
from scene_unmix.model.options import Options
from scene_unmix.readers.libraries.library import open_library
from scene_unmix.readers.series import Series
from scene_unmix.readers.sources import as_series, open_dates
from scene_unmix.result.reconstruction import reconstruct
from scene_unmix.result.source import open_result
from scene_unmix.result.view import Result
from scene_unmix.run.cluster.execution import Execution
from scene_unmix.run.correct import correction_source
from scene_unmix.run.driver import make_plan, run
from scene_unmix.run.inputs import Inputs
from scene_unmix.run.output import SERIES, stored_attributes
from scene_unmix.run.plan import Plan
from scene_unmix.run.template import Template, doubts_about
from scene_unmix.solver.devices import requested_device
from scene_unmix.solver.problem import Constrained

__all__ = ["plan", "reconstruct", "unmix"]


def _with_settings_of_like[**Arguments, Value](
    function: Callable[Arguments, Value],
) -> Callable[Arguments, Value]:
    """Opens `like`, and takes over its settings. Only out here can a given one be told from a default."""

    @wraps(function)
    def call(*inputs: Arguments.args, **given: Arguments.kwargs) -> Value:
        options: dict[str, Any] = given
        if options.get("like") is not None:
            options["like"] = open_result(options["like"], options.get("storage_options"))
            options |= Template.of(Result(options["like"])).settings(options)
        return function(*inputs, **given)

    call.__kwdefaults__ = function.__kwdefaults__  # type: ignore[attr-defined]
    return call


@_with_settings_of_like
def unmix(
    scene: Any,
    library: Any = None,
    *,
    output: Source | None = None,
    overwrite: bool = False,
    resume: bool = False,
    regularizer: str = "htv",
    stripes: str = "auto",
    model: Constrained | None = None,
    mixing: str = "linear",
    incidence: float = 30.0,
    emergence: float = 0.0,
    like: Source | xr.Dataset | None = None,
    reference: Any = None,
    noise_sigma: float | Sequence[float] | None = None,
    outlier_threshold: float | None = None,
    lambda1: float | None = None,
    lambda2: float | None = None,
    lambda3: float | None = None,
    sum_weight: float | None = None,
    edge_scale: float | None = None,
    screen: bool = True,
    ignore: Sequence[Sequence[float]] = (),
    maps: str | None = None,
    normalize: bool = False,
    standard_errors: bool = False,
    keep_hazy: bool = False,
    tol: float | None = None,
    max_rounds: int | None = None,
    client: Any = None,
    workers: int | None = None,
    memory_limit: int | str | None = None,
    tile: int | tuple[int, int] | None = None,
    device: str = "auto",
    engine: str = "auto",
    wait: float = 600.0,
    checkpoint_every: float | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Find how much of each library spectrum is in each pixel. No option is needed.

    Args:
        scene: What `open_scene` returns, or anything that it opens: one scene, a series of dates or a
            table of spectra.
        library: What `open_library` returns, or anything that it opens, such as "builtin:rangeland".
        output: A path or URL at which to store the result as Zarr. Without it the result is in memory.
        overwrite: Replace an earlier result at `output`. Nothing else is ever replaced.
        resume: Carry on from the checkpoint at `output`, or return the result if it is complete. A
            series gains the dates that it does not have yet.
        regularizer: How the reconstructed image is smoothed: "htv", "sstv", "hsstv" or "none".
        stripes: Which way stripes run: "auto", "columns", "rows" or "none".
        model: A `Constrained`, to solve the paper's problem with nothing estimated.
        mixing: "linear", or "intimate" for powders, which mix in Hapke's single-scattering albedo.
        incidence: With intimate mixing, the light's angle from the vertical in degrees.
        emergence: With intimate mixing, the sensor's angle from the vertical in degrees.
        like: An earlier result or series, or its path, whose choices to reuse so that the two agree.
            Its regularizer, mixing, angles and screening then replace the defaults.
        reference: Field plots or a finer map, as `assess` takes them, from which to learn a correction of
            `class_fraction`. `like` carries an earlier result's correction over.
        noise_sigma: The noise level in the scene's units, one or one a band. This option and the
            next six are chosen from the data when they are None.
        outlier_threshold: The residual, in noise levels, beyond which a value counts less.
        lambda1: Smoothing of the abundance maps.
        lambda2: Smoothing of the reconstructed image.
        lambda3: Sparsity of the stripes.
        sum_weight: How strongly each pixel's total abundance is held to the usual one.
        edge_scale: The contrast, in noise levels, at which smoothing halves; with 0 it never does.
        screen: False removes the noise with every spectrum, not only those that the scene shows signs of.
        ignore: Wavelength ranges in nm to leave out, such as [(1340, 1460)].
        maps: "classes" keeps the cover of each class and no map of each spectrum. The default
            is "all" for one date, and "classes" for a series whose library has classes.
        normalize: Add `fraction`, each spectrum's share of its pixel.
        standard_errors: Add `abundance_error` and `class_fraction_error`.
        keep_hazy: Take no date of a series for hazy, as when snow is the subject. Otherwise a date that is
            whiter than the others has no clear pixel.
        tol: The estimated relative distance from the solution at which to stop.
        max_rounds: Stop after this many rounds, with a `ConvergenceWarning`.
        client: A Dask Client, a cluster or a scheduler's address. The default is the ambient one.
        workers: How many local worker processes to start; 0 computes in this process.
            With `client`, how many workers to wait for.
        memory_limit: The memory of each worker, such as "2GB".
        tile: A tile's side, or its rows and columns. It does not change the answer.
        device: "auto", "cpu" or "cuda". Each worker decides "auto" for itself.
        engine: The kernels to use: "auto", "numba", "cuda" or "array".
        wait: Seconds to wait for a scheduler or for workers.
        checkpoint_every: Seconds between checkpoints at `output`. The default is 10 or more.
        progress: Show the progress. The default shows it in a terminal or a notebook.
        storage_options: Passed to fsspec for each of scene, library and output that is a URL.

    Returns:
        A Dataset with `class_fraction` (class, y, x), `abundance` (endmember, y, x) and more. In a series,
        `time` comes first.
    """
    arguments = dict(locals())
    if not {overwrite, resume} <= {True, False}:
        raise InputError("overwrite and resume must be True or False")
    if overwrite and resume:
        raise InputError("--overwrite starts again and --resume carries on: pass only one of them")
    if output is None and resume:
        raise InputError("resume=True needs the output of the run to resume")
    if output is not None and not (isinstance(output, PATH) and str(output).strip()):
        raise InputError(f"output must be a path or a URL, not {output!r}")
    location = None if output is None else locate(output, storage_options)
    # Earlier releases stored a result under any name, and such a one can still be resumed or replaced.
    if location and format_of(location) and not location.child("zarr.json").is_file():
        raise InputError(
            f"unmix stores its result as Zarr, and {output} names another format: "
            "end the output in .zarr, and pass the result to scene_unmix.export"
        )
    stored = Folder(location) if location and resume else None
    series_store = stored if stored and stored_attributes(stored).scene_identity == SERIES else None
    return run(*_open_inputs(scene, library, arguments, series_store), location, overwrite, resume)


@_with_settings_of_like
def plan(scene: Any, library: Any = None, **options: Any) -> Plan:
    """The tiles, memory, disk and time that `unmix` would take with these options. Print it to see them.

    It reads a sample of the scene and starts no workers. If nothing fits, it raises as `unmix` would.
    """
    if unknown := options.keys() - (unmix.__kwdefaults__ or {}).keys():
        raise TypeError(f"plan() got an unexpected keyword argument {min(unknown)!r}")
    return make_plan(*_open_inputs(scene, library, options, None))


def _open_inputs(
    scene: Any, library: Any, arguments: Mapping[str, Any], series_store: Folder | None
) -> tuple[Inputs, Execution]:
    """Check the options, and only then read the inputs. For a stored series, one scene is a date."""
    options = Options(**fields_among(Options, arguments))
    execution = Execution(**fields_among(Execution, arguments))
    requested_device(execution.device, execution.engine)
    storage, like = arguments.get("storage_options"), arguments.get("like")
    if like is not None:
        like = Result(like)
        doubts_about(like).announce()
    scene = open_dates(scene, storage_options=storage)
    library = open_library(library, storage_options=storage)
    series = scene if isinstance(scene, Series) else as_series(scene) if series_store else None
    scene, times = (series.scenes[0], series.times) if series else (scene, None)
    correction, library = correction_source(
        arguments.get("reference"), like, scene, times, library, storage, series_store
    )
    if series and options.maps is None and "class" in library.coords and not options.normalize:
        options = replace(options, maps="classes")
    if scene.attrs.get("format") == "table" and not options.model:  # Its rows are no neighbours.
        options = replace(options, lambda1=0, lambda2=0, stripes="none")
    line_up(scene, library, options.ignore)  # for the errors that need no pixels
    template = Template.of(like).on(scene) if like else None
    if template:
        template.check(scene, library)
    return Inputs(scene, library, options, template, correction, series), execution
