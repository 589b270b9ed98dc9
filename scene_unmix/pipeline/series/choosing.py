"""What all the dates of a series share, settled once from a sample of several of them."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.io.sensors import sensor_named
from scene_unmix.io.series.series import Series
from scene_unmix.model.sample.sampling import Sample
from scene_unmix.pipeline.cluster.execution import Execution
from scene_unmix.pipeline.cluster.runner import Runner
from scene_unmix.pipeline.inputs import Inputs
from scene_unmix.pipeline.preparation import Prepared
from scene_unmix.pipeline.series.cloud import colour, hazy
from scene_unmix.pipeline.series.dates import is_empty, is_small
from scene_unmix.pipeline.setbacks import Setbacks
from scene_unmix.pipeline.store.layers import Layout

SAMPLED_DATES = 12  # enough for a clear one in every season, and the same work for a series of any length
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class _Pooled(Inputs):
    """The first date's inputs, with a sample of many dates in place of its own."""

    dates: Sequence[xr.DataArray] = ()

    def sample(self, runner: Runner) -> Sample:
        return Sample.pooled(self._samples(runner))

    def _samples(self, runner: Runner) -> list[Sample]:
        samples: list[Sample] = []
        # Steps of the golden ratio spread over the series, and never keep time with the seasons.
        for index in np.argsort(np.arange(len(self.dates)) * _GOLDEN % 1):
            try:
                samples.append(Inputs(self.dates[index], self.library, self.options).sample(runner))
            except InputError as error:
                if not is_empty(error):
                    raise
            if len(samples) == SAMPLED_DATES:
                break
        if not samples:
            raise InputError(
                f"None of the {len(self.dates)} dates has data in any pixel: check the no-data value and the "
                "mask, or keep the flagged pixels with --quality none"
            )
        unclear = hazy([colour(sample.pixels, self.scene) for sample in samples])
        return [sample for sample, left_out in zip(samples, unclear, strict=True) if not left_out]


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
        **{field.name: getattr(inputs, field.name) for field in fields(inputs)}, dates=series.scenes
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
