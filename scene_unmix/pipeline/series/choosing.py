"""What all the dates of a series share, settled once from a sample of several of them."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from itertools import compress, pairwise

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError, NoDataError
from scene_unmix.io.sensors import sensor_named
from scene_unmix.io.series.series import Series
from scene_unmix.model.sample.cleaning import GOLDEN
from scene_unmix.model.sample.sampling import Sample
from scene_unmix.pipeline.cluster.execution import Execution
from scene_unmix.pipeline.cluster.runner import Runner
from scene_unmix.pipeline.inputs import Inputs
from scene_unmix.pipeline.preparation import Prepared
from scene_unmix.pipeline.series.cloud import colour, hazy
from scene_unmix.pipeline.series.dates import is_small
from scene_unmix.pipeline.setbacks import Setbacks
from scene_unmix.pipeline.store.layers import Layout

SAMPLED_DATES = 12  # enough for a clear one in every season, and the same work for a series of any length
_OTHER_UNITS = 60.0  # Percent is 100 times fractions, and snow about 40 times as bright as water.


@dataclass(frozen=True)
class _Pooled(Inputs):
    """The first date's inputs, with a sample of many dates in place of its own."""

    dates: Sequence[tuple[str, xr.DataArray]] = ()

    def sample(self, runner: Runner) -> Sample:
        samples: dict[str, Sample] = {}
        # Steps of the golden ratio spread over the series, and never keep time with the seasons.
        for index in np.argsort(np.arange(len(self.dates)) * GOLDEN % 1):
            label, scene = self.dates[index]
            with suppress(NoDataError):
                samples[label] = Inputs(scene, self.library, self.options).sample(runner)
            if len(samples) == SAMPLED_DATES:
                break
        if not samples:
            raise NoDataError(
                f"None of the {len(self.dates)} dates has data in any pixel: check the no-data value and the "
                "mask, or keep the flagged pixels with --quality none"
            )
        _check_units(samples)
        unclear = hazy([colour(sample.pixels, self.scene) for sample in samples.values()])
        return Sample.pooled(list(compress(samples.values(), ~unclear)))


def _check_units(samples: dict[str, Sample]) -> None:
    levels = sorted((float(np.nanmean(np.abs(one.pixels))), label) for label, one in samples.items())
    for (low, dark), (high, bright) in pairwise(levels):
        if high > _OTHER_UNITS * low:
            raise InputError(
                f"The dates are not in one unit: values are about {low:.3g} on {dark} and {high:.3g} on "
                f"{bright}. Open each kind with its own scale, and add one to the other with --resume"
            )


def prepare(
    series: Series,
    inputs: Inputs,
    execution: Execution,
    setbacks: Setbacks,
    announce: Callable[[str], None] = lambda text: None,
) -> Prepared:
    """The recipe for all the dates, and the plan for each."""
    runner: Runner = setbacks.runner
    _check_band_names(series, inputs.library)
    if execution.tile is None and is_small(inputs, runner):
        execution = replace(execution, tile=inputs.reader.shape[:2])
    pooled = _Pooled(
        **{field.name: getattr(inputs, field.name) for field in fields(inputs)},
        dates=list(zip(series.labels, series.scenes, strict=True)),
    )
    return Prepared(pooled, execution, runner, setbacks, None, announce)


def _check_band_names(series: Series, library: xr.DataArray) -> None:
    """B4 is red to Landsat 8 and near infrared to Landsat 5, and a library does not say which it means."""
    if "wavelength" in library.coords or "band_name" not in library.coords:
        return
    sensors = {sensor_named(scene.attrs.get("sensor")) for scene in series.scenes} - {None}
    for name in library["band_name"].values.tolist():
        if len({band.aliases[:1] for sensor in sensors if sensor and (band := sensor.band(name))}) > 1:
            raise InputError(
                f"The library's band {name} is another band on each of the series' sensors: give the library "
                "wavelengths, or name its bands blue, green, red, nir, swir16 and swir22"
            )


def common_part(series: Series, prepared: Prepared) -> xr.Dataset:
    """The part of the result that has no time axis. Later runs add their dates by it."""
    inputs, recipe = prepared.inputs, prepared.recipe
    scene, match = inputs.scene, prepared.match.on(recipe.bands)
    coords = {
        **series.grid.coords.variables,
        "band": np.asarray(match.bands),
        "endmember": np.array(match.names, object),
    }
    for name in {"wavelength", "fwhm"} & scene.coords.keys():
        coords[name] = "band", scene[name].values[match.bands], {"units": "nm"}
    variables = {
        "noise_sigma": ("band", recipe.noise_sigma, {"long_name": "noise level"}),
        "spectra": (("endmember", "band"), match.spectra, {"long_name": "the library as used"}),
    }
    layout = Layout.of(prepared.match, recipe, inputs.options)
    everywhere = [
        note
        for note in scene.attrs.get("notes", ())
        if all(note in date.attrs.get("notes", ()) for date in series.scenes)
    ]
    opened = json.loads(scene.attrs.get("open_options", "{}"))
    attrs = {
        "options": inputs.stamp["options"],
        "tile": list(prepared.plan.tile),
        "sensor_noise": float(recipe.sensor_noise),
        "scene_source": series.source,
        "scene_open_options": json.dumps({key: value for key, value in opened.items() if key != "files"}),
        "notes": [*everywhere, *series.notes, *prepared.notes],
        "suspicions": prepared.suspicions,
        "series": {
            "shape": list(scene.shape[:2]),
            "bands": series.bands,
            "like": inputs.earlier.choices.to_json() if inputs.earlier else None,
            "layers": {layer.name: layer.size for layer in layout.layers},
        },
    }
    if recipe.choices:
        attrs["choices"] = recipe.choices.to_json()
    return xr.Dataset(variables, coords, attrs)
