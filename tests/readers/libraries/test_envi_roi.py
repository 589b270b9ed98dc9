import numpy as np
import pytest
import xarray as xr

import scene_unmix as su
from scene_unmix.errors import InputError
from scene_unmix.geo.crs import to_wkt
from scene_unmix.geo.grid import map_coords

CUBE = np.random.default_rng(0).integers(100, 5000, (8, 10, 3))
SCENE = xr.DataArray(CUBE, map_coords(to_wkt(32633), (4e5, 10, 0, 58e5, 0, -10), (8, 10)), ("y", "x", "band"))
PIXELS = {"dry grass": [(0, 1), (2, 9)], "soil": [(7, 3)]}
SPECTRA = [CUBE[place] for places in PIXELS.values() for place in places]


def roi_text(style):
    heads = [
        f"; ROI name: {name}\n; ROI rgb value: {{0, 255, 0}}\n; ROI npts: {len(at)}\n"
        for name, at in PIXELS.items()
    ]
    comma = ", " if style == "csv" else "  "
    places = ["File X", "File Y"] if style == "csv" else ["X", "Y"]
    titles = "; " + comma.join(["ID", *places, "Map X", "Map Y", "B1", "B2", "B3"][style == "csv" :]) + "\n"
    blocks = [
        "".join(
            comma.join(map(str, [1, x + 1, y + 1, 4e5, 58e5, *CUBE[y, x]][style == "csv" :])) + "\n"
            for y, x in at
        )
        for at in PIXELS.values()
    ]
    parts = (
        [*heads, titles, *blocks]
        if style != "apart"
        else [heads[0], titles, blocks[0], heads[1], titles, blocks[1]]
    )
    return "; ENVI Output of ROIs (4.8)\n; Number of ROIs: 2\n; File Dimension: 10 x 8\n;\n" + "\n".join(
        parts
    )


@pytest.mark.parametrize("style", ["classic", "csv", "apart"])
def test_the_text_is_a_library_and_marks_pixels(tmp_path, style):
    (path := tmp_path / "roi.txt").write_text(roi_text(style))
    library, extracted = su.open_library(path), su.library_from_regions(SCENE, path)
    np.testing.assert_array_equal(library, SPECTRA)
    assert sorted(extracted.values.tolist()) == sorted(library.values.tolist())
    assert list(library["class"]) == list(extracted["class"]) == ["dry grass", "dry grass", "soil"]
    with pytest.raises(InputError, match="drawn on 10 x 8"):
        su.library_from_regions(SCENE[1:], path)
    path.write_text(roi_text(style).rstrip().rpartition("\n")[0])
    with pytest.raises(InputError, match="lists 2 pixels, but its regions have 3"):
        su.open_library(path)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_no_break_space_does_not_hide_the_format(tmp_path, encoding):
    (path := tmp_path / "roi.txt").write_text(
        roi_text("classic").replace("ROI name", "ROI\xa0name"), encoding
    )
    np.testing.assert_array_equal(su.open_library(path), SPECTRA)


def test_nor_does_a_letter_that_is_cut_where_the_format_is_looked_for(tmp_path):
    text = roi_text("classic").replace("ROI name", "ROI\xa0name")
    for remark in "; ", ";":  # One of the two puts any given byte within a letter.
        (path := tmp_path / "roi.txt").write_text(text + remark + "\xe9" * 20_000, "utf-8")
        np.testing.assert_array_equal(su.open_library(path), SPECTRA)


@pytest.mark.parametrize(
    ("system", "ring"),
    [
        ("none", "3 7 4 7 4 8 3 8 3 7"),
        (to_wkt(32633), "400030 5799930 400040 5799930 400040 5799920 400030 5799920"),
    ],
    ids=["pixels", "map"],
)
def test_the_xml_holds_polygons_but_no_spectra(tmp_path, system, ring):
    (path := tmp_path / "roi.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?><RegionsOfInterest version="1.1"><Region name="soil">'
        f"<GeometryDef><CoordSysStr>{system}</CoordSysStr><Polygon><Exterior><LinearRing><Coordinates>{ring}"
        "</Coordinates></LinearRing></Exterior></Polygon></GeometryDef></Region></RegionsOfInterest>"
    )
    np.testing.assert_array_equal(su.library_from_regions(SCENE, path).sel(endmember="soil"), CUBE[7, 3])
    with pytest.raises(InputError, match="--regions"):
        su.open_library(path)
