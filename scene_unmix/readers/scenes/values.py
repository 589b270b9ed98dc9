"""What stored values mean: their scale and offset, and the flags of a quality layer.

The user comes first, and then the product's metadata. What only a name says must agree with the values, since
other programs rescale a scene and leave its old names on it.
"""

import re
from collections.abc import Mapping
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from scene_unmix.core.windows import window_at
from scene_unmix.errors import InputError
from scene_unmix.readers.conventions import CONVENTIONS, OFFSET_REMOVED, PRODUCTS, Convention, Flags
from scene_unmix.readers.scenes.product import Cube, Mask, Product, Request
from scene_unmix.readers.scenes.reader import Decoding, WindowReader
from scene_unmix.readers.sensors import kinds_in

_SIDE, _PLACES, _ENOUGH = 48, (0.5, 0.3, 0.7, 0.05, 0.95), 3  # the windows that are looked at

_BRIGHTEST = 1.2  # Values up to here are reflectance already.

_USUAL_FLAGS = ("cloud", "cirrus", "dilated-cloud", "heavy-haze", "cldice", "defective")
_LAYERS = [layer for kind in PRODUCTS for layer in kind.layers]
_LAYER_NAMES = "|".join(layer.pattern for layer in _LAYERS)
_NO_CODE = 255  # how a layer of bytes marks no data


class _Probe:
    """A few windows of the stored values of a product or of one of its layers, read only when needed."""

    def __init__(self, product: Product, cube: Cube | None = None) -> None:
        decoding = Decoding((*product.fill, 0.0))
        self._reader = WindowReader(cube or product.cube, decoding, files=tuple(product.files))
        self.whole_numbers = np.dtype(product.stored_type or "f4").kind != "f"

    @cached_property
    def pixels(self) -> np.ndarray:
        """(pixel, band), of those that have data."""
        rows, cols, bands = self._reader.shape
        places = [*zip(_PLACES, _PLACES, strict=True), *((a, b) for a in _PLACES for b in _PLACES)]
        corners = ((int(max(rows - _SIDE, 0) * a), int(max(cols - _SIDE, 0) * b)) for a, b in places)
        found = (self._reader.spectra(window_at(corner, (_SIDE, _SIDE))) for corner in dict.fromkeys(corners))
        return np.concatenate([np.empty((0, bands)), *islice(filter(len, found), _ENOUGH)])

    def are_reflectance(self, rather_than: float = 1e4) -> bool:
        """Whether they run from 0 to 1, and not to `rather_than`."""
        if self.whole_numbers or not len(self.pixels):
            return False
        # Bands of water vapour hold anything, but a lake in percent is over 1 in only a few bands.
        share = 0.8 if rather_than >= 1000 else 0.99
        return bool(np.quantile(np.abs(self.pixels[np.isfinite(self.pixels)]), share) <= _BRIGHTEST)

    def too_low(self, convention: Convention, applied: bool = False) -> bool:
        """Whether the offset takes a band lower than the product goes, in most pixels."""
        if not np.any(convention.offset):
            return False
        reflectance = self.pixels if applied else self.pixels / convention.scale + convention.offset
        low = reflectance < convention.darkest
        return bool(np.any(2 * low.sum(axis=0) > np.isfinite(self.pixels).sum(axis=0)))


def calibrate(product: Product, scale: float | None, offset: float | None) -> None:
    """Settle the product's gain, offset and scale."""
    values = _Probe(product)
    if scale is None or offset is None:
        if product.scale is None and product.units is None and np.all(product.gain == 1):
            _follow_convention(product, values, scale)
        elif scale is None and product.scale and np.max(product.gain) / product.scale <= 0.01:
            _refuse_to_scale_twice(product, values)
    if offset is not None and scale is None and product.scale is None:
        if not values.are_reflectance():
            raise InputError(
                "--scene-offset needs --scene-scale, since reflectance = stored / scale + offset and the "
                "scene states no scale"
            )
        scale = 1.0
    if scale is not None:
        _replace_scale(product, scale, offset is not None)
    if offset is not None:
        product.offset, product.offset_known = offset * (product.scale or 1), True
    if product.per_steradian:
        product.gain, product.offset = np.pi * product.gain, np.pi * product.offset
        product.scale = product.scale or 1.0
        product.notes.info(
            "per_steradian",
            "The scene is remote-sensing reflectance (Rrs, per steradian), and is multiplied by pi. "
            "A library of Rrs must be too.",
        )


def is_quality_layer(name: str, attrs: Mapping[str, Any] | None = None) -> bool:
    return bool(re.fullmatch(_LAYER_NAMES, name.lower())) or "flag_meanings" in (attrs or {})


def layer_in(stem: str) -> str | None:
    """The quality layer that a file's name tells."""
    found = re.search(rf"(?<![a-z0-9])({_LAYER_NAMES})(?![a-z0-9])", stem.lower())
    return found[1] if found else None


def read_as_flags(mask: Product, file_stem: str, request: Request) -> None:
    """A product's own quality file that is given as a mask leaves out its flags, not all that is not 0."""
    name = layer_in(file_stem)
    if name is None or mask.flags_chosen or len(layers := _meanings(mask, name)) > 1:
        return
    # People keep such a name for a mask of 0 and 1 that they made from the layer.
    is_coded = (layers[0].bits or layers[0].classes) and np.setdiff1d(_Probe(mask).pixels, (1, _NO_CODE)).size
    if is_coded or mask.band_count > 1:
        mask.layers.append((name, mask.cube, {}))
        apply_flags(mask, request, file_stem)


def apply_flags(product: Product, request: Request, where: str) -> None:
    """Leave out the flags asked for, or the usual ones. Each layer is read once."""
    flags: dict[str, list[Mask]] = {}
    for name, cube, attrs in product.layers:
        for flag, mask in (_cf_flags(cube, attrs) or _flags(product, name.lower(), cube)).items():
            flags.setdefault(flag, []).append(mask)
    product.masks += flags.pop("fill", [])
    flags.pop("spare", None)
    if not flags:
        return _without_flags(product, request, where)
    chosen = product.choose_flags(request, list(flags), _USUAL_FLAGS)
    if not chosen and request.quality is None:
        product.notes.info("no_flags", f"No flag is left out; --quality takes {', '.join(flags)}.")
    layers: dict[int, Mask] = {}
    for mask in (mask for flag in chosen for mask in flags[flag]):
        last = layers.get(id(mask.cube), Mask(mask.cube, ()))
        bands = tuple(dict.fromkeys(last.bands + mask.bands))
        layers[id(mask.cube)] = Mask(
            mask.cube, bands, False, last.bits | mask.bits, last.classes + mask.classes
        )
    product.masks += layers.values()


def _follow_convention(product: Product, values: _Probe, scale: float | None) -> None:
    text, stated = product.names(), product.convention
    named = (known for known in CONVENTIONS if re.search(known.pattern, text))
    # Earth Search lists the offset even where it has taken it off the files, and its flag is the truth.
    removed = re.search(OFFSET_REMOVED.pattern, text)
    convention = OFFSET_REMOVED if removed else stated or next(named, None)
    if convention is None:
        for pattern, caution in (item for kind in PRODUCTS for item in kind.cautions.items()):
            if re.search(pattern, text) and values.whole_numbers and scale is None:
                product.notes.guess("not_reflectance", caution)
        return
    if values.are_reflectance():
        product.scale = 1.0 if stated else None
        if stated and removed and np.any(stated.offset):
            product.offset, product.offset_known = -stated.offset, True
            product.notes.guess(
                "offset_added_back",
                "The catalogue lists an offset that it says its files no longer hold, so stackstac took it "
                f"off twice; {-np.mean(stated.offset):g} is added back. If you stacked with rescale=False "
                "and scaled the values yourself, give offset=0.",
            )
        elif stated and values.too_low(stated, applied=True):
            product.notes.guess(
                "negative_bands",
                "Some bands are mostly negative, as when the catalogue's offset is applied to values that no "
                f"longer hold it; if so, give offset={-np.mean(stated.offset):g}.",
            )
        return
    if values.too_low(convention):
        if not stated:
            product.notes.guess(
                "offset_not_applied",
                f"The scene is named like {convention.name}, but its values are too low to hold that "
                f"offset, so none is applied; if they do hold it, give {convention.options}.",
            )
            return
        product.notes.guess(
            "negative_bands",
            f"With the offset that {convention.name} states, some bands are mostly negative. It is applied; "
            "if it has been taken off already, give --scene-offset 0.",
        )
    if scale is not None and np.any(convention.offset) and not np.isclose(scale, convention.scale, rtol=0.01):
        raise InputError(
            f"By {convention.name}, reflectance is stored / {convention.scale:.8g} - "
            f"{-np.mean(convention.offset):g}, so leave --scene-scale out; if the values have been rescaled "
            "since, give --scene-offset too"
        )
    product.scale, product.offset = convention.scale, convention.offset * convention.scale
    product.fill += convention.fill
    product.offset_known = True
    if scale is not None and not np.any(convention.offset):
        return
    shift = f" - {-np.mean(convention.offset):g}" if np.any(convention.offset) else ""
    product.notes.info(
        "convention", f"By {convention.name}, reflectance is stored / {convention.scale:.8g}{shift}."
    )


def _refuse_to_scale_twice(product: Product, values: _Probe) -> None:
    divisor = (product.scale or 1) / np.max(product.gain)
    if values.are_reflectance(divisor):
        product.notes.guess(
            "scaled_already",
            f"The scene states a scale of {divisor:.6g}, but its values are reflectance already, so they are "
            "not scaled again; --scene-scale overrides that.",
        )
        product.gain, product.offset, product.scale, product.offset_known = 1.0, 0.0, 1.0, False


def _replace_scale(product: Product, scale: float, with_offset: bool) -> None:
    """The scale applies after the file's gains, unless it says again what they say."""
    gain, known = np.asarray(product.gain), product.scale
    again = np.ptp(gain) == 0 and (with_offset or gain.max() <= 1e-3 <= scale / 1e6)
    if known and (again or (product.offset_known and np.all(gain == 1))):
        product.gain, product.offset = 1.0, product.offset / known * scale
        if np.any(product.offset) and not with_offset:
            product.notes.guess(
                "scale_replaced",
                f"--scene-scale {scale:.8g} takes the place of the scene's own {known / gain.max():.8g}, and "
                f"its offset of {np.mean(product.offset) / scale:g} still applies; see --scene-offset.",
            )
    product.scale = scale


def _meanings(product: Product, name: str) -> list[Flags]:
    fitting = [layer for layer in _LAYERS if re.fullmatch(layer.pattern, name)] or [Flags(name)]
    own = [layer for kind in kinds_in(product.names()) for layer in kind.layers if layer in fitting]
    return own[:1] or fitting


def _cf_flags(cube: Cube, attrs: Mapping[str, Any]) -> dict[str, Mask]:
    meanings = str(attrs.get("flag_meanings", "")).lower().replace("_", "-").split()
    bits, classes = (np.ravel(attrs.get(key, ())).tolist() for key in ("flag_masks", "flag_values"))
    if len(bits) == len(meanings) and not classes:
        return {flag: Mask(cube, bits=int(bit)) for flag, bit in zip(meanings, bits, strict=True)}
    if len(classes) == len(meanings) and not bits:
        return {flag: Mask(cube, classes=(int(n),)) for flag, n in zip(meanings, classes, strict=True)}
    return {}


def _flags(product: Product, name: str, cube: Cube) -> dict[str, Mask]:
    layer = _meaning(product, name, cube)
    if (count := cube.layout.shape[2]) <= max(map(max, layer.bands.values()), default=0):
        raise InputError(f"The quality layer {name} has only {count} of its bands; use the provider's file")
    flags = {flag: Mask(cube, bits=sum(1 << bit for bit in bits)) for flag, bits in layer.bits.items()}
    flags |= {flag: Mask(cube, classes=codes) for flag, codes in layer.classes.items()}
    return flags | {flag: Mask(cube, bands) for flag, bands in layer.bands.items()}


def _meaning(product: Product, name: str, cube: Cube) -> Flags:
    """Providers give one name, Fmask, to bits and to classes. The product tells which, or else the values."""
    if len(fitting := _meanings(product, name)) == 1:
        return fitting[0]
    bits, classes = sorted(fitting, key=lambda layer: bool(layer.classes))
    codes = np.setdiff1d(_Probe(product, cube).pixels, _NO_CODE)
    if codes.max(initial=0) > max(map(max, classes.classes.values())):
        product.notes.info("quality_bits", f"By its values, {name} holds bits, and is read as HLS's.")
        return bits
    legend = ", ".join(f"{codes[0]} {flag}" for flag, codes in classes.classes.items())
    product.notes.guess(
        "quality_classes",
        f"By its values, {name} holds classes, taken as {legend}; else give --quality none and --mask.",
    )
    return classes


def _without_flags(product: Product, request: Request, where: str) -> None:
    if request.has_mask or product.flags_chosen or request.quality == ("none",):
        return
    if request.quality is not None:
        raise InputError(
            f"--quality is for products with quality layers, such as EMIT and EnMAP; {where} has none, "
            "so use --mask"
        )
    if product.format in ("band files", "geotiff") and any(k.layers for k in kinds_in(product.identifiers())):
        product.notes.guess(
            "no_quality_layer",
            "The product's quality layer is not with its bands, so no cloud is left out; put its file beside "
            "them, or give --mask.",
        )
