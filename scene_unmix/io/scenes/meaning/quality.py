"""Quality layers that come with a scene, and the flags that they hold."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.products.entry import Layer
from scene_unmix.io.products.table import PRODUCTS
from scene_unmix.io.scenes.meaning.probe import probe
from scene_unmix.io.scenes.product import Cube, Mask, Product, Request
from scene_unmix.io.sensors import kinds_in

_USUAL = ("cloud", "cirrus", "dilated-cloud", "heavy-haze", "cldice", "defective")
_LAYERS = [layer for kind in PRODUCTS for layer in kind.layers]
_NAMES = "|".join(layer.pattern for layer in _LAYERS)
_NO_CODE = 255  # how a layer of bytes marks no data


def is_quality_layer(name: str, attrs: Mapping[str, Any] | None = None) -> bool:
    return bool(re.fullmatch(_NAMES, name.lower())) or "flag_meanings" in (attrs or {})


def layer_in(stem: str) -> str | None:
    """The quality layer that a file's name tells."""
    found = re.search(rf"(?<![a-z0-9])({_NAMES})(?![a-z0-9])", stem.lower())
    return found[1] if found else None


def read_as_flags(mask: Product, file_stem: str, request: Request) -> None:
    """A product's own quality file that is given as a mask leaves out its flags, not all that is not 0."""
    name = layer_in(file_stem)
    if name is None or mask.flags_chosen or len(layers := _meanings(mask, name)) > 1:
        return
    # People keep such a name for a mask of 0 and 1 that they made from the layer.
    is_coded = (layers[0].bits or layers[0].classes) and np.setdiff1d(probe(mask), (1, _NO_CODE)).size
    if is_coded or mask.cube.layout.shape[2] > 1:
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
    chosen = product.choose_flags(request, list(flags), _USUAL)
    if not chosen and request.quality is None:
        product.notes.append(f"No flag is left out; --quality takes {', '.join(flags)}.")
    layers: dict[int, Mask] = {}
    for mask in (mask for flag in chosen for mask in flags[flag]):
        last = layers.get(id(mask.cube), Mask(mask.cube, ()))
        bands = tuple(dict.fromkeys(last.bands + mask.bands))
        layers[id(mask.cube)] = Mask(
            mask.cube, bands, False, last.bits | mask.bits, last.classes + mask.classes
        )
    product.masks += layers.values()


def _without_flags(product: Product, request: Request, where: str) -> None:
    if request.has_mask or product.flags_chosen or request.quality == ("none",):
        return
    if request.quality is not None:
        raise InputError(
            f"--quality is for products with quality layers, such as EMIT and EnMAP; {where} has none, "
            "so use --mask"
        )
    if product.format in ("band files", "geotiff") and any(k.layers for k in kinds_in(product.identifiers())):
        product.warn(
            "The product's quality layer is not with its bands, so no cloud is left out; put its file beside "
            "them, or give --mask."
        )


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


def _meanings(product: Product, name: str) -> list[Layer]:
    fitting = [layer for layer in _LAYERS if re.fullmatch(layer.pattern, name)] or [Layer(name)]
    own = [layer for kind in kinds_in(product.names()) for layer in kind.layers if layer in fitting]
    return own[:1] or fitting


def _meaning(product: Product, name: str, cube: Cube) -> Layer:
    """Providers give one name, Fmask, to bits and to classes. The product tells which, or else the values."""
    if len(fitting := _meanings(product, name)) == 1:
        return fitting[0]
    bits, classes = sorted(fitting, key=lambda layer: bool(layer.classes))
    if np.setdiff1d(probe(product, cube), _NO_CODE).max(initial=0) > max(map(max, classes.classes.values())):
        product.notes.append(f"By its values, {name} holds bits, and is read as HLS's.")
        return bits
    legend = ", ".join(f"{codes[0]} {flag}" for flag, codes in classes.classes.items())
    product.warn(
        f"By its values, {name} holds classes, taken as {legend}; else give --quality none and --mask."
    )
    return classes
