"""How much of each pixel lies in each shape. Shapes are in columns and rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from scene_unmix.io.geo.placing import geo

Window = tuple[slice, slice]
_BLOCK = 1024


class Overlap(NamedTuple):
    """An entry for each shape and pixel that meet."""

    owner: np.ndarray
    row: np.ndarray
    col: np.ndarray
    share: np.ndarray

    def take(self, entries: np.ndarray) -> "Overlap":
        return Overlap(*(values[entries] for values in self))

    @classmethod
    def joined(cls, parts: list["Overlap"]) -> "Overlap":
        nothing = cls(*np.zeros((3, 0), int), np.zeros(0))  # type: ignore[call-arg]
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))


def windows(shape: tuple[int, int], block: tuple[int, int] = (_BLOCK, _BLOCK)) -> Iterator[Window]:
    for top in range(0, shape[0], block[0]):
        for left in range(0, shape[1], block[1]):
            yield slice(top, min(top + block[0], shape[0])), slice(left, min(left + block[1], shape[1]))


class Overlay:
    def __init__(self, polygons: np.ndarray) -> None:
        self._polygons, self._tree = polygons, geo("shapely").STRtree(polygons)

    def within(self, window: Window) -> Overlap:
        """With `share` as the part of the pixel that the polygon covers."""
        shapely, exact = geo("shapely"), geo("exactextract")
        rows, cols = window
        bounds = cols.start, rows.start, cols.stop, rows.stop
        owners = np.sort(self._tree.query(shapely.box(*bounds)))
        if not len(owners):
            return Overlap.joined([])
        shape = rows.stop - rows.start, cols.stop - cols.start
        cells = geo("exactextract.raster").NumPyRasterSource(np.zeros(shape, np.float32), *bounds)
        found = exact.exact_extract(cells, _features(self._polygons[owners]), ["cell_id", "coverage"])
        ids, shares = ([item["properties"][name] for item in found] for name in ("cell_id", "coverage"))
        up, across = np.divmod(np.concatenate(ids).astype(int), shape[1])  # Its first row has the highest y.
        owner = np.repeat(owners, list(map(len, ids)))
        return Overlap(owner, rows.stop - 1 - up, cols.start + across, np.concatenate(shares).astype(float))


def _features(polygons: np.ndarray) -> Any:
    """Handed over as WKB, which is several times quicker than exactextract's way through JSON."""
    module = geo("exactextract.feature")

    class Polygon(module.Feature):  # type: ignore[name-defined]
        def __init__(self, wkb: bytes) -> None:
            super().__init__()
            self._wkb = wkb

        def geometry(self) -> bytes:
            return self._wkb

        def fields(self) -> list[str]:
            return []

    class Polygons(module.FeatureSource):  # type: ignore[name-defined]
        def count(self) -> int:
            return len(polygons)

        def __iter__(self) -> Iterator[Polygon]:
            return map(Polygon, geo("shapely").to_wkb(polygons))

        def srs_wkt(self) -> None:
            return None

    return Polygons()


def as_polygons(shapes: np.ndarray, width: float = 0.0) -> np.ndarray:
    """Points and lines become polygons this wide, and only the polygons of a collection are kept."""
    shapely = geo("shapely")
    shapes, kinds = shapes.copy(), shapely.get_type_id(shapes)
    flat = (kinds >= 0) & (shapely.area(shapes) == 0)
    mixed = ~flat & (kinds == shapely.GeometryType.GEOMETRYCOLLECTION)
    shapes[flat], shapes[mixed] = shapely.buffer(shapes[flat], width / 2), shapely.buffer(shapes[mixed], 0)
    return shapes
