"""What a corrected result keeps of its reference, as the JSON of one attribute."""

import json
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.errors import InputError
from scene_unmix.reference.correction import Correction

ATTRIBUTE = "correction"
SOURCE = "reference_source"  # which only the result that the correction was learnt on has
UNCORRECTED = "uncorrected_"  # before the names of the variables that a correction replaces


@dataclass(frozen=True)
class Record:
    correction: Correction
    classes: list[str]
    bands: list[int]  # of the scene, which the correction reads
    wavelength: np.ndarray  # of those; this and the next are empty if the scene states none
    fwhm: np.ndarray
    reference: str  # the name and fingerprint of the reference as given
    notes: list[str]
    # Of each plot:
    coordinates: np.ndarray  # in the scene's coordinate system
    true: np.ndarray
    uncorrected: np.ndarray
    held_out: np.ndarray  # its cover when corrected without it and its neighbours

    def to_json(self) -> str:
        def plain(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                return np.where(np.isfinite(value), value, np.array(None)).tolist()
            return vars(value)

        return json.dumps(self, default=plain, separators=(",", ":"), allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> "Record":
        def build(kind: Any, value: Any) -> Any:
            if is_dataclass(kind) and isinstance(kind, type):
                return kind(**{field.name: build(field.type, value[field.name]) for field in fields(kind)})
            return np.array(value, float) if kind is np.ndarray else value

        try:
            return build(cls, json.loads(text))
        except (KeyError, TypeError, ValueError, AttributeError):
            raise InputError(
                "The result's correction cannot be read: upgrade scene-unmix, or unmix the scene again"
            ) from None


def record_of(result: xr.Dataset) -> Record | None:
    return Record.from_json(result.attrs[ATTRIBUTE]) if ATTRIBUTE in result.attrs else None


def records_of(result: xr.Dataset) -> list[Record]:
    """A batch's folder may have one for each of its results."""
    texts = [result.attrs[ATTRIBUTE]] if ATTRIBUTE in result.attrs else result.attrs.get("corrections", ())
    return [Record.from_json(text) for text in texts]
