"""What Landsat's MTL file says of the bands beside it, in text, XML or JSON."""

import re
from dataclasses import replace

from scene_unmix.io.envi_header import decode_text
from scene_unmix.io.files.paths import Location
from scene_unmix.io.products.table import COLLECTION_2
from scene_unmix.io.scenes.product import Product

_MOST_BYTES = 2**20  # Real ones have under 30 kB.


def read_metadata(product: Product, band_file: Location) -> None:
    prefix = re.fullmatch(r"(?i)(.+?_)(sr_)?b\d+", band_file.stem)
    file = prefix and band_file.parent.first_file([f"{prefix[1]}MTL.{end}" for end in ("txt", "xml", "json")])
    if not file or not file.size():
        return
    text = decode_text(file.read(0, min(file.size(), _MOST_BYTES)))
    # A Level-2 file goes on to describe the Level-1 product that it was made from, so the first value counts.
    terms = dict(reversed(re.findall(r'([A-Z][A-Z_\d]+)"?[ \t]*[=:>][ \t]*"?([\w.:+-]+)', text)))
    level = terms.get("PROCESSING_LEVEL") or terms.get("DATA_TYPE") or terms.get("PRODUCT_TYPE", "")
    day = terms.get("DATE_ACQUIRED") or terms.get("ACQUISITION_DATE")
    labels = {
        "spacecraft_id": terms.get("SPACECRAFT_ID") if terms.get("SENSOR_ID") != "MSS" else None,
        "landsat_level": level,
        "start_time": day and f"{day}T{terms.get('SCENE_CENTER_TIME', '')}",
    }
    product.labels |= {key: value for key, value in labels.items() if value}
    if level in ("L2SP", "L2SR"):
        product.convention = replace(COLLECTION_2, name=file.name)
    product.files.append(file)
