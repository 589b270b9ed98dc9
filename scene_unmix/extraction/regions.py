"""A library with classes, from the parts of a scene that the user has marked."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.cluster.vq import kmeans2

from scene_unmix.core.arguments import check_count
from scene_unmix.core.notes import Level, Notes
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.extraction.endmembers import as_library, usable_bands
from scene_unmix.readers.regions import Region, read_regions
from scene_unmix.readers.scenes.reader import block_shape, values_at, window_reader
from scene_unmix.readers.scenes.scene import open_scene

PER_CLASS = 20
_PIXELS_PER_SPECTRUM = 100  # enough to average the noise away
_MOST_PIXELS = 200_000  # in all, which bounds the memory
_LEAST_CORE = 9  # A region with so many pixels off its edge can spare the edge, where pixels are mixed.


def library_from_regions(
    scene: Any,
    regions: Any,
    *,
    class_column: str | None = None,
    per_class: int = PER_CLASS,
    layer: str | None = None,
    seed: int = 0,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray:
    """A library in the scene's units, with a few spectra for each class that span its pixels.

    Args:
        scene: An opened scene, or a path or array.
        regions: Points or polygons in any CRS (a file or GeoDataFrame), ENVI's regions, or a class raster.
        class_column: The column of the points or polygons that holds their classes.
        per_class: The most spectra for one class. Each is the mean of a group of like pixels.
        layer: The layer of a file that has several.
        seed: Of the choice of pixels and their grouping.
        storage_options: Passed to fsspec if `regions` is a URL.
    """
    per_class, seed = check_count("per_class", per_class), check_count("seed", seed, 0)
    scene, random = open_scene(scene), np.random.default_rng(seed)
    found = read_regions(regions, scene, class_column, layer, storage_options)
    chosen, labels, notes = _choose_pixels(found, _PIXELS_PER_SPECTRUM * max(per_class, PER_CLASS), random)
    reader, places = window_reader(scene), (chosen["row"].to_numpy(), chosen["col"].to_numpy())
    pixels = values_at(*places, reader.read, block_shape(reader), reader.shape[2], np.float32)
    if not np.isfinite(pixels).any():
        raise InputError("The scene has no data under any of the regions; check its mask, and where they lie")
    usable = usable_bands(pixels, scene)
    whole = np.isfinite(pixels[:, usable]).all(1)
    groups = {
        label: _summarise(pixels[rows][:, usable], per_class, random)
        for label in labels
        if (rows := whole & (chosen["label"] == label).to_numpy()).any()
    }
    if not groups:
        raise InputError("No pixel under the regions has data in all the usable bands; mark other places")
    if lost := [label for label in labels if label not in groups]:
        text = f"These classes have no pixel with data, and so no spectra: {listing(lost)}."
        notes.guess("empty_classes", text)
    notes.announce()

    classes = [label for label, group in groups.items() for _ in group]
    names = [
        f"{label} {number + 1}" if len(group) > 1 else label
        for label, group in groups.items()
        for number in range(len(group))
    ]
    library = as_library(np.vstack(list(groups.values())), usable, names, scene)
    library.coords["class"] = "endmember", np.array(classes, object)
    return library.assign_attrs({"notes": notes.texts} if notes else {})


def _choose_pixels(
    regions: Iterable[Region], most: int, random: np.random.Generator
) -> tuple[pd.DataFrame, list[str], Notes]:
    """Up to `most` pixels a class, all the classes, and notes. Regions take turns, so small ones count."""
    parts: defaultdict[str, list[np.ndarray]] = defaultdict(list)
    unlabelled = outside = 0
    for region in regions:
        if not region.label:
            unlabelled += 1
            continue
        inside = region.inside
        core = (
            inside[1:-1, 1:-1] & inside[:-2, 1:-1] & inside[2:, 1:-1] & inside[1:-1, :-2] & inside[1:-1, 2:]
        )
        inside, edge = (core, 1) if np.count_nonzero(core) >= _LEAST_CORE else (inside, 0)
        places = np.flatnonzero(inside)
        places = random.choice(places, min(most, len(places)), replace=False)
        rows, cols = np.divmod(places, max(1, inside.shape[1]))
        top, left = (span.start + edge for span in region.window)
        parts[region.label].append(np.column_stack([rows + top, cols + left, np.arange(len(places))]))
        outside += not len(places)
    if not parts:
        raise InputError(
            "No region has a class; name the column that holds them with class_column= (--class-column)"
        )
    tables = [
        pd.DataFrame(np.vstack(found), columns=["row", "col", "turn"]).assign(label=label)
        for label, found in parts.items()
    ]
    table = pd.concat(tables).sample(frac=1, random_state=random).sort_values("turn", kind="stable")
    table = table.drop_duplicates(["row", "col", "label"])
    contested = table.duplicated(["row", "col"], keep=False).to_numpy()
    counts = {
        "regions that have no class": unlabelled,
        "regions that lie outside the scene": outside,
        "pixels that lie in regions of different classes": table[contested].groupby(["row", "col"]).ngroups,
    }
    texts = [f"Left out the {what} ({count:,})." for what, count in counts.items() if count]
    notes = Notes.of("left_out_regions", texts, Level.GUESS)
    if contested.all():
        raise InputError(f"The regions leave no pixel for a library. {' '.join(texts)}")
    return table[~contested].groupby("label").head(min(most, _MOST_PIXELS // len(parts))), list(parts), notes


def _summarise(pixels: np.ndarray, most: int, random: np.random.Generator) -> np.ndarray:
    """The means of up to `most` groups of like pixels, the largest group first."""
    distinct = np.unique(pixels, axis=0)
    if len(distinct) <= most:
        return distinct
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A group may end up empty, and is then left out.
        means, groups = kmeans2(pixels.astype(float), most, minit="++", seed=random)
    sizes = np.bincount(groups, minlength=most)
    order = np.argsort(-sizes, kind="stable")
    return means[order[sizes[order] > 0]]
