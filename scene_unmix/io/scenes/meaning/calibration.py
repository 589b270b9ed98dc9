"""From stored values to reflectance: what the user, the file and the product's conventions say.

The user comes first, and then the product's metadata. What only a name says must agree with the values, since
other programs rescale a scene and leave its old names on it.
"""

import re
from functools import cached_property

import numpy as np

from scene_unmix.errors import InputError
from scene_unmix.io.products.entry import Convention
from scene_unmix.io.products.table import CONVENTIONS, OFFSET_REMOVED, PRODUCTS
from scene_unmix.io.scenes.meaning.probe import probe
from scene_unmix.io.scenes.product import Product

_BRIGHTEST = 1.2  # Values up to here are reflectance already.


class _Values:
    """A few windows of stored values, read only if they are asked for."""

    def __init__(self, product: Product) -> None:
        self.product = product
        self.whole_numbers = np.dtype(product.stored_type or "f4").kind != "f"

    @cached_property
    def pixels(self) -> np.ndarray:
        return probe(self.product)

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
        low = (
            self.pixels if applied else self.pixels / convention.scale + convention.offset
        ) < convention.darkest
        return bool(np.any(2 * low.sum(axis=0) > np.isfinite(self.pixels).sum(axis=0)))


def calibrate(product: Product, scale: float | None, offset: float | None) -> None:
    """Settle the product's gain, offset and scale."""
    values = _Values(product)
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
        product.gain, product.offset, product.scale = (
            np.pi * product.gain,
            np.pi * product.offset,
            product.scale or 1.0,
        )
        product.notes.append(
            "The scene is remote-sensing reflectance (Rrs, per steradian), and is multiplied by pi. "
            "A library of Rrs must be too."
        )


def _refuse_to_scale_twice(product: Product, values: _Values) -> None:
    divisor = (product.scale or 1) / np.max(product.gain)
    if values.are_reflectance(divisor):
        product.warn(
            f"The scene states a scale of {divisor:.6g}, but its values are reflectance already, so they are "
            "not scaled again; --scene-scale overrides that."
        )
        product.gain, product.offset, product.scale, product.offset_known = 1.0, 0.0, 1.0, False


def _follow_convention(product: Product, values: _Values, scale: float | None) -> None:
    text, stated = product.names(), product.convention
    named = (known for known in CONVENTIONS if re.search(known.pattern, text))
    # Earth Search lists the offset even where it has taken it off the files, and its flag is the truth.
    removed = re.search(OFFSET_REMOVED.pattern, text)
    convention = OFFSET_REMOVED if removed else stated or next(named, None)
    if convention is None:
        for pattern, caution in (item for kind in PRODUCTS for item in kind.cautions.items()):
            if re.search(pattern, text) and values.whole_numbers and scale is None:
                product.warn(caution)
        return
    if values.are_reflectance():
        product.scale = 1.0 if stated else None
        if stated and removed and np.any(stated.offset):
            product.offset, product.offset_known = -stated.offset, True
            product.warn(
                "The catalogue lists an offset that it says its files no longer hold, so stackstac took it "
                f"off twice; {-np.mean(stated.offset):g} is added back. If you stacked with rescale=False "
                "and scaled the values yourself, give offset=0."
            )
        elif stated and values.too_low(stated, applied=True):
            product.warn(
                "Some bands are mostly negative, as when the catalogue's offset is applied to values that no "
                f"longer hold it; if so, give offset={-np.mean(stated.offset):g}."
            )
        return
    if values.too_low(convention):
        if not stated:
            product.warn(
                f"The scene is named like {convention.name}, but its values are too low to hold that "
                f"offset, so none is applied; if they do hold it, give {convention.options}."
            )
            return
        product.warn(
            f"With the offset that {convention.name} states, some bands are mostly negative. It is applied; "
            "if it has been taken off already, give --scene-offset 0."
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
    product.notes.append(f"By {convention.name}, reflectance is stored / {convention.scale:.8g}{shift}.")


def _replace_scale(product: Product, scale: float, with_offset: bool) -> None:
    """The scale applies after the file's gains, unless it says again what they say."""
    gain, known = np.asarray(product.gain), product.scale
    again = np.ptp(gain) == 0 and (with_offset or gain.max() <= 1e-3 <= scale / 1e6)
    if known and (again or (product.offset_known and np.all(gain == 1))):
        product.gain, product.offset = 1.0, product.offset / known * scale
        if np.any(product.offset) and not with_offset:
            product.warn(
                f"--scene-scale {scale:.8g} takes the place of the scene's own {known / gain.max():.8g}, and "
                f"its offset of {np.mean(product.offset) / scale:g} still applies; see --scene-offset."
            )
    product.scale = scale
