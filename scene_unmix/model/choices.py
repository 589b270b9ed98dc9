"""All that the default model takes from a sample. A result stores it, so that another run can do likewise.

It is plain JSON data. The names are part of the result's format: a new field needs a default.
"""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from scene_unmix.core.arguments import fields_among
from scene_unmix.model.library import Weights

_AS_IN_0_3 = ("gains", None), ("shadow", ()), ("in_doubt", ())  # fields that it lacked


@dataclass(frozen=True, kw_only=True)
class Denoising:
    """The settings of the rounds. Thresholds and levels are in `unit`s."""

    members: tuple[int, ...]  # the working set's rows of the library
    unit: float  # in noise levels
    kept: float = 1.0  # the share of the rounds' residual that is ground, and goes to the library's fit
    impulses: float  # the share of values
    stripe_level: float
    outlier_threshold: float
    opening_threshold: float
    least_gain: float
    glare_level: float | None = None
    lambda1: float = 0.0
    lambda2: float = 0.0
    lambda3: float = 0.02
    edge_scale: float
    usual_sum: float
    sum_weight: float = 0.0
    sum_reach: float = 0.0
    in_doubt: tuple[int, ...] = ()  # rows of the library whose cover the sample cannot tell


@dataclass(frozen=True, kw_only=True)
class Choices:
    bands: tuple[int, ...]  # positions in the scene
    unfit_bands: tuple[int, ...]
    library_scale: float
    band_slope: tuple[float, ...]  # the scene's units in one of the model's; 1 unless mixing is intimate
    noise_sigma: tuple[float, ...]  # (band): the sensor's
    stripes: str
    denoising: Denoising | None  # None if the scene is clean
    mismatch: float  # the share of the answer that is the whole library's fit, and not the working set's
    weights: Weights
    typical_residual: float  # of the answer, in one band
    outdated: bool = False  # made by an earlier model, so that only the bands and the scale still hold

    @property
    def influence(self) -> float:
        """The share of the answer that follows the rounds' abundances."""
        return 1 - self.mismatch * self.denoising.kept if self.denoising else 0.0

    def within(self, bands: np.ndarray) -> Choices:
        """Without the bands that are not among `bands`."""
        kept = np.isin(self.bands, bands)

        def cut(values: tuple[Any, ...]) -> Any:
            return tuple(np.array(values)[kept].tolist())

        weights = replace(self.weights, residuals=tuple(map(cut, self.weights.residuals)))
        by_band = {name: cut(getattr(self, name)) for name in ("bands", "noise_sigma", "band_slope")}
        return replace(self, weights=weights, **by_band)

    def to_json(self) -> str:
        """Those of release 0.3.0 come out as it wrote them, since a stored run is known by this text."""

        def stated(items: list[tuple[str, Any]]) -> dict[str, Any]:
            return {name: value for name, value in items if (name, value) not in _AS_IN_0_3}

        return json.dumps(asdict(self, dict_factory=stated))

    @classmethod
    def from_json(cls, text: str) -> Choices:
        values = json.loads(text, object_hook=lambda items: {k: _frozen(v) for k, v in items.items()})
        if "roughness" in values:
            return _of_format_2(values)
        denoising = values["denoising"] and Denoising(**values["denoising"])
        return cls(
            **values | {"denoising": denoising, "weights": Weights(**{"gains": None} | values["weights"])}
        )


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _of_format_2(old: dict[str, Any]) -> Choices:
    """With an exact library, all of them still mean what they did."""
    return Choices(
        **fields_among(Choices, old),
        denoising=Denoising(**fields_among(Denoising, old)),
        mismatch=old["roughness"],
        weights=Weights(brightness=old["brightness"], gains=None),
        typical_residual=float(np.sqrt(np.mean(np.square(old["noise_sigma"])))),
        outdated=old["roughness"] > 0 or set(old["band_slope"]) != {1},  # Albedo has changed too.
    )
