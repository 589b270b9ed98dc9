"""EnMAP-Box libraries: a GeoPackage or GeoJSON layer, with each spectrum as JSON in a field."""

import json
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from scene_unmix.core.extras import require
from scene_unmix.core.paths import Location
from scene_unmix.core.text import listing
from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.spectra import (
    VARIABLE_OPTION,
    Hints,
    NotASpectrumError,
    Spectra,
    choose_classes,
    join,
    not_reflectance,
)
from scene_unmix.readers.tables.cells import to_cell
from scene_unmix.readers.tables.sheet import NAME, NOT_REFLECTANCE, OTHER_NAME, PERCENT
from scene_unmix.readers.wavelengths import to_nanometres

MAX_JSON_BYTES = 256 * 2**20  # Parsed, it takes several times that.
_MAX_PACKAGE_BYTES = 2**30
_USUAL_FIELD = re.compile(r"profiles?|values|refl(ectance)?|spectrum", re.IGNORECASE)
_PICKLED = re.compile(rb"\x80[\2-\5]|qbjs")
Record = Mapping[str, Any]


def is_json(start: str) -> bool:
    return bool(re.match(r'\s*(\[\s*)?\{\s*"', start))


def read_geojson(text: str, hints: Hints) -> Spectra:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error}); is it cut short?") from None
    try:
        records = [dict(feature["properties"] or {}) for feature in content.get("features", [content])]
    except (AttributeError, KeyError, TypeError, ValueError):
        raise NotASpectrumError("it is JSON but not GeoJSON, and so not a format that is read") from None
    return _read_layers({"": records}, hints, "geojson")


def read_geopackage(file: Location, hints: Hints) -> Spectra:
    if file.size() > _MAX_PACKAGE_BYTES:
        raise InputError(f"it is over {_MAX_PACKAGE_BYTES >> 20:,} MB, too large for a library")
    pyogrio = require("pyogrio", "geo", "Reading a GeoPackage")
    target = file.url if file.is_local else file.read(0, file.size())
    layers = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about geometries, which are not used
        for layer, _ in pyogrio.list_layers(target):
            meta, _, _, columns = pyogrio.raw.read(target, layer=layer, read_geometry=False)
            layers[layer] = [
                dict(zip(meta["fields"], row, strict=True)) for row in zip(*columns, strict=True)
            ]
    return _read_layers(layers, hints, "gpkg")


def _read_layers(layers: Mapping[str, list[Any]], hints: Hints, format: str) -> Spectra:
    found = {
        (layer, title): profiles
        for layer, records in layers.items()
        for title in dict.fromkeys(title for record in records for title in record)
        if any(profiles := [_profile(record.get(title)) for record in records])
    }
    if not found:
        raise NotASpectrumError(
            "it holds no spectral profiles; if its shapes mark materials in a scene, make a library of them "
            "with library_from_regions (extract --regions)"
        )
    labels = {key: key[1] if len({layer for layer, _ in found}) == 1 else ".".join(key) for key in found}
    if hints.variable:
        chosen = [key for key in found if hints.variable in (*key, ".".join(key))]
    else:
        chosen = [key for key in found if _USUAL_FIELD.fullmatch(key[1]) or len(found) == 1]
    if len(chosen) != 1:
        raise InputError(
            f"name its field of spectra with {VARIABLE_OPTION}: {listing(list(labels.values()))}"
        )
    (key,) = chosen
    rows = {row: profile for row, profile in enumerate(found[key]) if profile}
    records = layers[key[0]]
    titles = dict.fromkeys(title for record in records for title in record if (key[0], title) not in found)
    fields = {title: [_label(records[row].get(title)) for row in rows] for title in titles}
    names = next((fields[t] for kind in (NAME, OTHER_NAME) for t in fields if kind.fullmatch(t)), None)
    spectra = join({f"feature {row + 1}": _spectrum(rows[row], row, format) for row in rows})
    spectra.classes = choose_classes(fields, hints.class_column)
    spectra.names = names or spectra.classes
    if len(rows) < len(records):
        text = f"Left out {len(records) - len(rows):,} features that hold no spectrum."
        spectra.notes.guess("empty_features", text)
    if len(found) > 1 and not hints.variable:
        others = listing([label for other, label in labels.items() if other != key])
        text = f"The field {labels[key]} is read, not {others}; {VARIABLE_OPTION} changes that."
        spectra.notes.guess("other_fields", text)
    return spectra


def _profile(value: Any) -> Record | None:
    if isinstance(value, bytes) and _PICKLED.match(value):
        raise InputError(
            "its spectra are in an old binary form, which is not safe to read; open it in a current "
            "EnMAP-Box and export it as GeoJSON or as an ENVI library"
        )
    if isinstance(value, str | bytes) and value.lstrip()[:1] in ("{", b"{"):
        try:
            value = json.loads(value)
        except ValueError:
            if '"y"' in to_cell(value):
                raise InputError(
                    "one of its spectra is not valid JSON; is the field too short for it?"
                ) from None
    return value if isinstance(value, dict) and isinstance(value.get("y"), list) and value["y"] else None


def _label(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) and value == value else to_cell(value)


def _spectrum(profile: Record, row: int, format: str) -> Spectra:
    unit = str(profile.get("yUnit") or "")
    if NOT_REFLECTANCE.fullmatch(unit):
        raise not_reflectance(unit)
    try:
        values = np.array(profile["y"], float)
        centres, good = (np.array(profile[key], float) if profile.get(key) else None for key in ("x", "bbl"))
        if any(array is not None and array.shape != (len(values),) for array in (values, centres, good)):
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"in feature {row + 1}, x, y and bbl are not lists of numbers of one length"
        ) from None
    if good is not None:
        values[good == 0] = np.nan
    axis = str(profile.get("xUnit") or "")
    counts = centres is None or re.search(r"band|index", axis, re.IGNORECASE)
    wavelength = None if centres is None or counts else to_nanometres(centres, axis)[0]
    return Spectra(values[None], format, None, wavelength, scale=100.0 if PERCENT.fullmatch(unit) else None)
