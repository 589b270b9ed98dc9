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
from scene_unmix.readers.libraries.spectra import VARIABLE_OPTION, Hints, Spectra, join
from scene_unmix.readers.tables import terms
from scene_unmix.readers.tables.cells import read_text, to_cell, to_label
from scene_unmix.readers.wavelengths import to_nanometres

JSON = re.compile(r'\A\s*(\[\s*)?\{\s*"')
_MAX_JSON_BYTES = 256 * 2**20  # Parsed, it takes several times that.
_MAX_PACKAGE_BYTES = 2**30
_USUAL_FIELD = re.compile(r"profiles?|values|refl(ectance)?|spectrum", re.IGNORECASE)
_PICKLED = re.compile(rb"\x80[\2-\5]|qbjs")
Record = Mapping[str, Any]


def read_geojson(file: Location, hints: Hints) -> Spectra:
    text = read_text(file, hints.encoding, _MAX_JSON_BYTES)
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error}); is it cut short?") from None
    try:
        records = [dict(feature["properties"] or {}) for feature in content.get("features", [content])]
    except AttributeError, KeyError, TypeError, ValueError:
        raise InputError(
            "it is JSON but not GeoJSON, and so not a format that is read", code="no_spectra"
        ) from None
    titles = dict.fromkeys(title for record in records for title in record)
    columns = {title: [record.get(title) for record in records] for title in titles}
    return _read_layers({"": columns}, hints, "geojson")


def read_geopackage(file: Location, hints: Hints) -> Spectra:
    if file.size() > _MAX_PACKAGE_BYTES:
        raise InputError(f"it is over {_MAX_PACKAGE_BYTES >> 20:,} MB, too large for a library")
    pyogrio = require("pyogrio", "geo", "Reading a GeoPackage")
    target = file.url if file.is_local else file.read(0, file.size())
    layers = {}
    with warnings.catch_warnings(action="ignore"):  # They are about geometries, which are not used.
        for layer, _ in pyogrio.list_layers(target):
            meta, _, _, columns = pyogrio.raw.read(target, layer=layer, read_geometry=False)
            layers[layer] = dict(zip(meta["fields"], columns, strict=True))
    return _read_layers(layers, hints, "gpkg")


def _read_layers(layers: Mapping[str, Record], hints: Hints, format: str) -> Spectra:
    found = {
        (layer, title): profiles
        for layer, columns in layers.items()
        for title, values in columns.items()
        if any(profiles := list(map(_profile, values)))
    }
    if not found:
        raise InputError(
            "it holds no spectral profiles; if its shapes mark materials in a scene, make a library of them "
            "with library_from_regions (extract --regions)",
            code="no_spectra",
        )
    labels = {key: key[1] if len({layer for layer, _ in found}) == 1 else ".".join(key) for key in found}
    if hints.variable:
        chosen = [key for key in found if hints.variable in (*key, ".".join(key))]
    else:
        chosen = [key for key in found if _USUAL_FIELD.fullmatch(key[1]) or len(found) == 1]
    if len(chosen) != 1:
        raise InputError(f"name its field of spectra with {VARIABLE_OPTION}: {listing([*labels.values()])}")
    (key,) = chosen
    rows = {row: profile for row, profile in enumerate(found[key]) if profile}
    others = {title: values for title, values in layers[key[0]].items() if (key[0], title) not in found}
    fields = {title: [_label(values[row]) for row in rows] for title, values in others.items()}
    named = terms.name_field(fields)
    spectra = join({f"feature {row + 1}": _spectrum(rows[row], row, format) for row in rows})
    spectra.classes = terms.choose_classes(fields, hints.class_column)
    spectra.names = fields[named] if named else spectra.classes
    if empty := len(found[key]) - len(rows):
        spectra.notes.guess("empty_features", f"Left out {empty:,} features that hold no spectrum.")
    if len(found) > 1 and not hints.variable:
        unread = listing([label for other, label in labels.items() if other != key])
        text = f"The field {labels[key]} is read, not {unread}; {VARIABLE_OPTION} changes that."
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
    """A float32 keeps its ".0", as the identity of a stored result's library has it."""
    return to_label(value) if isinstance(value, float) else to_cell(value)


def _spectrum(profile: Record, row: int, format: str) -> Spectra:
    unit = str(profile.get("yUnit") or "")
    if terms.NOT_REFLECTANCE.fullmatch(unit):
        raise terms.not_reflectance(unit)
    try:
        values = np.array(profile["y"], float)
        centres, good = (np.array(profile[key], float) if profile.get(key) else None for key in ("x", "bbl"))
        if any(array is not None and array.shape != (len(values),) for array in (values, centres, good)):
            raise ValueError
    except TypeError, ValueError:
        raise InputError(
            f"in feature {row + 1}, x, y and bbl are not lists of numbers of one length"
        ) from None
    if good is not None:
        values[good == 0] = np.nan
    axis = str(profile.get("xUnit") or "")
    counts = centres is None or re.search(r"band|index", axis, re.IGNORECASE)
    nm = None if centres is None or counts else to_nanometres(centres, axis)[0]
    return Spectra(values[None], format, None, nm, scale=100.0 if terms.PERCENT.fullmatch(unit) else None)
