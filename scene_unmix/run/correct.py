"""The last step of a run with `reference=`. It takes finished maps, and knows nothing of the model."""

from collections import UserDict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import batched, compress, cycle
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from scene_unmix.core.folder import Folder
from scene_unmix.core.notes import Notes
from scene_unmix.core.windows import Window, spans, windows
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import Grid
from scene_unmix.matching.resample import like_bands
from scene_unmix.matching.usable_bands import band_coord
from scene_unmix.readers.scenes.reader import WindowReader, digest, window_reader
from scene_unmix.reference.calibration import calibrate
from scene_unmix.reference.correction import Correction, Record, record_of
from scene_unmix.reference.plots import Plots, read_plots
from scene_unmix.reference.source import as_reference
from scene_unmix.result.edits import with_haze
from scene_unmix.result.schema import CORRECTED_MAPS, MAPS
from scene_unmix.result.tally import Tally, added, has_data, is_clear
from scene_unmix.result.view import Result, times_of, with_figures
from scene_unmix.run.cluster.runner import Runner
from scene_unmix.run.output import RECORDS
from scene_unmix.run.sink import Sink
from scene_unmix.run.tasks import Reading
from scene_unmix.run.tile_maps import Finished, add_finished

_MEMO = f"{RECORDS}/correction.json"  # where a series keeps its correction, for the dates that it gains later
_MUCH_UNLIKE = 0.25  # of the scene
_VALUES_AT_ONCE = 2**21
_TILES_A_THREAD = 4  # in hand at once, which bounds what is sent ahead

Scenes = Sequence[xr.DataArray | None]  # one for each date of the result; None for those not at hand


@dataclass(frozen=True)
class CorrectionSource:
    """Plots, which are read before the work begins, or the correction of the result in `like=`."""

    identity: str  # equal for runs that correct alike
    name: str = ""  # of the reference
    plots: Plots | None = None
    carried: Record | None = None


def correction_source(
    reference: Any,
    like: Result | None,
    scene: xr.DataArray,
    times: np.ndarray | None,
    library: xr.DataArray,
    storage: Mapping[str, Any] | None,
    store: Folder | None,
) -> tuple[CorrectionSource | None, xr.DataArray]:
    """Also returns the library, in which each spectrum has become a class if it had none.

    `times` are those of a series. If its `store` has learnt from these plots already, they are not read.
    """
    carried = None if like is None else record_of(like)
    if reference is None and carried is None:
        return None, library
    if "class" not in library.coords:
        library = library.assign_coords({"class": ("endmember", library["endmember"].values)})
    names = list(dict.fromkeys(map(str, library["class"].values)))
    given = None if reference is None else as_reference(reference, storage)
    identity = given and given.identity()
    # A batch with --like-first gives the same plots again.
    if carried and identity in (None, carried.reference):
        if carried.classes != names:
            raise InputError("The result in like= (--like) was corrected for other classes: use its library")
        return CorrectionSource(f"like {digest(carried.to_json())[:12]}", carried=carried), library
    assert given and identity
    if store and store.get_json(_MEMO):
        return CorrectionSource(identity, given.name), library
    times = times_of(scene, scene.attrs.get("acquired")) if times is None else times
    plots = read_plots(given, Grid.of(scene), names, times)
    plots.notes.announce()
    return CorrectionSource(identity, given.name, plots), library


def corrected(
    source: CorrectionSource, result: xr.Dataset, sink: Sink, scenes: Scenes, runner: Runner
) -> xr.Dataset:
    """The result with its corrected cover. Its uncorrected maps are in it, or where `sink` stored them."""
    arrays = {
        layer.source: sink.stored_array(layer, result) if sink.folder else result[layer.name].data
        for layer in sink.layers
        if layer.source in (*CORRECTED_MAPS, "flags")
    }
    before, memo = _view(result, arrays, sink), sink.folder.get_json(_MEMO) if sink.folder else {}
    dates = [  # The memo has a row for each date that is corrected.
        replace(Tally.stated({}, int(clear)), sums={"class_cover": np.array(cover), "unlike": unlike})
        for *cover, unlike, clear in memo.get("sums", ())
    ]
    if any(scene is None for scene in scenes[len(dates) :]) or not (memo or source.plots or source.carried):
        raise InputError(
            f"Some dates of {sink.folder} are not yet corrected: give all its dates again, with --resume",
            advised=True,
        )
    record = Record.from_json(memo["record"]) if memo else source.carried
    if record is None:
        assert source.plots
        readers = [None if scene is None else window_reader(scene) for scene in scenes]
        with runner.share(0).client.as_current() if sink.on_cluster else nullcontext():
            record, remarks = calibrate(source.plots, source.identity, before, readers)
        remarks.announce()

    tallies: dict[int, list[Tally]] = {date: [] for date in range(len(dates), len(scenes))}
    tiles = _correct_tiles(record, before, arrays, scenes, sink.of_correction(), runner, tallies)
    if sink.folder:
        deque(tiles, maxlen=0)
    else:
        result = sink.of_correction().collect(result, tiles)
    dates += map(added, tallies.values())
    if sink.folder and before.is_series:
        rows = [np.r_[date.sums["class_cover"], date.sums["unlike"], date.clear].tolist() for date in dates]
        sink.folder.put_json(_MEMO, {"record": record.to_json(), "sums": rows})

    figures = [
        {"class_cover": date.mean("class_cover"), "uncorrected_class_cover": stated["class_cover"]}
        for date, stated in zip(dates, Result(result).figures, strict=True)
    ]
    notes = _notes(source, record, list(compress(dates, ~before.figure("hazy"))))
    attrs = {"correction": record.to_json(), "notes": [*before.attributes.notes, *notes]}
    attrs |= {"reference_source": source.name} if source.name else {}
    return with_figures(result, figures).assign_attrs(attrs)


def _view(result: xr.Dataset, arrays: Mapping[str, Any], sink: Sink) -> Result:
    """The uncorrected result, as the plots are to see it."""
    if sink.folder:
        arrays = {name: da.from_array(a, a.shards or a.chunks, name=False) for name, a in arrays.items()}
    dates = ("time",) * ("time" in result.dims)
    maps = {name: (dates + MAPS[name].dims, values) for name, values in arrays.items()}
    return Result(with_haze(result.assign(maps)))


def _notes(source: CorrectionSource, record: Record, dates: Sequence[Tally]) -> list[str]:
    notes = Notes()
    unlike = sum(date.sums["unlike"] for date in dates) / max(sum(date.clear for date in dates), 1)
    if not source.name:
        text = "The cover is corrected as in the result in like=; how well, is not known."
        notes.info("carried_correction", text)
    if unlike >= 0.01 and record.correction.share:
        (notes.doubt if unlike > _MUCH_UNLIKE else notes.info)(
            "unlike_plots",
            f"About {unlike:.0%} of the pixels are unlike any plot, and are hardly corrected. "
            "Plots on that ground would correct them too.",
        )
    notes.announce()
    return [*(record.notes if source.name else ()), *notes.texts]


def _correct_tiles(
    record: Record,
    before: Result,
    arrays: Mapping[str, Any],
    scenes: Scenes,
    sink: Sink,
    runner: Runner,
    tallies: Mapping[int, list[Tally]],
) -> Iterator[tuple[int, Window, Any]]:
    """The tiles of the dates in `tallies`, as `Sink.collect` takes them. Each adds its tally there."""
    homes = [worker.address for worker in runner.workers() for _ in range(worker.threads)]
    correction, stored = runner.share(record.correction), sink.folder and runner.share(UserDict(arrays))

    def maps_of(index: tuple[Any, ...], home: str) -> tuple[Any, Any]:
        """The uncorrected maps, and the tile's place in them. Dask would send a plain dict item by item."""
        if sink.folder:
            return stored, index
        maps = {name: array[index] for name, array in arrays.items()}
        if sink.on_cluster:
            return correction.client.compute(dask.delayed(maps)), ...
        return runner.send(UserDict({name: np.asarray(values) for name, values in maps.items()}), home), ...

    def calls() -> Iterator[tuple[int, Window, tuple[Any, ...]]]:
        turn = cycle(homes)
        for date in tallies:
            scene: Any = scenes[date]
            reader, bands = window_reader(scene), _bands_in(record, scene, before.dataset["band"].values)
            shared = None if reader.in_memory and not runner.in_process else runner.share(reader)
            own = replace(sink, slot=date) if before.is_series else sink
            for window, home in zip(windows(sink.shape, sink.tile), turn, strict=False):
                pixels = runner.send(reader.read(*window), home) if shared is None else shared
                index = (date, ..., *window) if before.is_series else (..., *window)
                yield date, window, (home, correction, bands, pixels, window, own, *maps_of(index, home))

    for batch in batched(calls(), _TILES_A_THREAD * len(homes), strict=False):
        futures = runner.map(correct_tile, [call for *_, call in batch])
        fetched = runner.map(add_finished, [(None, None, f) for f in futures]) if sink.on_cluster else futures
        for (date, window, _), future, tile in zip(batch, futures, runner.gather(fetched), strict=True):
            tallies[date].append(tile.tally)
            yield date, window, future if sink.on_cluster else tile


def correct_tile(
    correction: Correction,
    bands: np.ndarray,
    scene: WindowReader | np.ndarray,
    window: Window,
    sink: Sink,
    maps: Mapping[str, Any],
    index: Any,
) -> Finished:
    """A task. `bands` are the correction's in the scene, or -1.

    Its tally also sums how "unlike" the plots the clear pixels are, from 0 to 1 each.
    """
    with sink.folder.explained("read") if sink.folder else nullcontext():
        planes = {name: np.array(values[index]) for name, values in maps.items()}
    flags, unlike = planes.pop("flags"), 0.0
    if has_data(flags).any():
        block = scene if isinstance(scene, np.ndarray) else Reading(scene, 0).read(window)
        for rows in spans(len(block), max(1, _VALUES_AT_ONCE // block[0].size)):
            spectra = block[rows][..., bands].reshape(-1, len(bands))
            spectra[:, bands < 0] = np.nan
            flat = {name: values[:, rows].reshape(len(values), -1).T for name, values in planes.items()}
            cover, trust = correction.apply(flat["class_fraction"], spectra)
            flat["class_fraction"] = cover
            unlike += (1 - trust[is_clear(flags[rows]).ravel()]).sum()
            if "class_fraction_error" in flat:
                flat["class_fraction_error"] = correction.errors(cover, trust, flat["class_fraction_error"])
            for name, values in flat.items():
                planes[name][:, rows] = values.T.reshape(-1, *flags[rows].shape)
    cover = planes["class_fraction"].reshape(-1, flags.size)
    tally = Tally.of({"flags": flags.ravel(), "class_fraction": cover})
    tally.sums["unlike"] = unlike
    return Finished(tally, planes=sink.put(window, planes | {"flags": flags[None]})[0])


def _bands_in(record: Record, scene: xr.DataArray, used: np.ndarray) -> np.ndarray:
    """Another multispectral sensor has like bands in other places."""
    bands = np.array(record.bands)
    centres, widths = band_coord(scene, "wavelength"), band_coord(scene, "fwhm")
    if "sensor" in scene.attrs and len(record.fwhm) and centres is not None and widths is not None:
        same = np.array_equal(centres.take(bands, mode="clip"), record.wavelength)
        bands = bands if same else like_bands(record.wavelength, record.fwhm, centres, widths)
    return np.where(np.isin(bands, used), bands, -1)
