"""Vector files for the tests."""

import numpy as np
import pyogrio.raw
import rasterio.warp
import shapely


def write_vectors(path, shapes, crs, drawn_in=None, layer=None, **fields):
    """Save shapes in `crs`, having moved them there from `drawn_in`."""
    shapes = np.array(shapes, object)
    if drawn_in:
        shapes = shapely.transform(
            shapes, lambda xy: np.column_stack(rasterio.warp.transform(drawn_in, crs, *xy.T))
        )
    columns = [np.array(values, object if isinstance(values[0], str) else None) for values in fields.values()]
    pyogrio.raw.write(
        str(path),
        shapely.to_wkb(shapes),
        columns,
        list(fields),
        layer=layer,
        crs=crs,
        geometry_type="Unknown",
    )
    return path
