"""The files of field spectrometers and of the EnMAP-Box, singly and in folders."""

import json
import pickle
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest
from shapely import Point
from spectral.io import envi

from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.library import open_library
from tests.readers.scene_files import announced
from tests.readers.vector_files import write_vectors

NM = np.arange(400.0, 600, 10)
LEAF = np.round(0.3 + 0.2 * np.sin(NM / 50), 4)
WHITE = 2e4 + 10 * NM


def asd(version=b"as7", quantity=1, target=LEAF * WHITE, white=WHITE, dtype="<f8"):
    header = bytearray(version.ljust(484, b"\0"))
    struct.pack_into("<B4xffB4xH", header, 186, quantity, 400, 10, 2 * (dtype == "<f8"), len(NM))
    reference = struct.pack("<h16xH", -bool(np.any(white)), 5) + b"panel" + white.astype(dtype).tobytes()
    return header + target.astype(dtype).tobytes() + reference * (version != b"ASD")


def rows(*columns, gap="  "):
    return "".join(gap.join(f"{value:.4f}" for value in row) + "\n" for row in zip(*columns, strict=True))


def sig(nm=NM, leaf=LEAF):
    return "/*** Spectra Vista SIG Data ***/\nname= a\ndata= \n" + rows(nm, nm, nm * leaf, 100 * leaf)


def sed(titles="Norm. DN (Ref.)\tNorm. DN (Target)\tReflect. %", columns=(WHITE, WHITE * LEAF, 100 * LEAF)):
    return f"Comment: \nChannels: 20\nData:\nWvl\t{titles}\n" + rows(NM, *columns, gap="\t")


def save(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


READ = [
    ("leaf.asd", asd()),
    ("leaf.asd", asd(quantity=0)),
    ("leaf.000", asd(b"ASD", target=LEAF, dtype="<f4")),
    ("leaf.sig", sig()),
    ("leaf.txt", sig().replace(".", ",").replace("\n", "\r\n")),
    ("leaf.sed", sed()),
    ("leaf.sed", sed().encode("utf-16")),
    ("leaf.sed", sed().replace("\t", "   ")),
    ("leaf.sed", sed("Reflect. [1.0]", [LEAF])),
    ("leaf.sed", sed("Tgt./Ref. %\tRad. (Target)", [100 * LEAF, WHITE])),
    ("leaf.sed", sed(columns=(WHITE, WHITE * LEAF, LEAF))),
]


@pytest.mark.parametrize(("name", "content"), READ, ids=range(len(READ)))
def test_one_spectrum_a_file(tmp_path, name, content):
    for source in (save(tmp_path, name, content), tmp_path):
        library = open_library(source)
        np.testing.assert_allclose(library, [LEAF], rtol=1e-6)
        assert (list(library.endmember), list(library.wavelength)) == (["leaf"], list(NM))
        assert library.scale_known


def test_a_black_target_in_percent_stays_dark(tmp_path):
    np.testing.assert_allclose(open_library(save(tmp_path, "a.sig", sig(leaf=LEAF / 100))), [LEAF / 100])


def test_overlapping_detectors_meet_in_the_middle(tmp_path):
    nm = np.r_[400:510:10, 475:600:10].astype(float)
    library = open_library(save(tmp_path, "a.sig", sig(nm, np.repeat([0.2, 0.4], [11, 13]))))
    assert list(library.wavelength) == [*range(400, 490, 10), *range(495, 600, 10)]
    np.testing.assert_allclose(library[0], np.where(library.wavelength < 490, 0.2, 0.4))


REFUSED = [
    ("a.asd", asd(quantity=0, white=0 * WHITE), "only raw counts"),
    ("a.asd", asd(b"ASD", quantity=2), "only radiance"),
    ("a.asd", asd()[:-9], "cut short"),
    ("a.sed", sed("Rad. (Target)", [WHITE]), r"only Rad\. \(Target\)"),
    ("a.sed", sed().rsplit("\n", 3)[0] + "\n", "18 of its 20"),
    ("a.sig", sig()[:-4], "cut short"),
    ("a.sig", sig(leaf=0 * LEAF), "only radiance"),
    ("a.geojson", '{"features": [', "not valid JSON"),
    ("a.geojson", '{"features": [{"properties": {"cover": "grass"}}]}', "--regions"),
    ("a.json", '{"a": 1}', "not a format that is read"),
    ("a.spc", np.arange(400, dtype="<i2").tobytes(), "not a format that is read"),
    ("a.bin", np.random.default_rng(0).bytes(999), "not a format that is read"),
    ("a.xml", "<spectra>\n<a>1</a>\n</spectra>\n", "not a format that is read"),
    ("a.sli", LEAF.tobytes(), r"a\.hdr"),
]


@pytest.mark.parametrize(("name", "content", "message"), REFUSED, ids=range(len(REFUSED)))
def test_refusals(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        open_library(save(tmp_path, name, content))


@pytest.mark.parametrize(
    ("start", "megabytes"),
    [(asd(), 16), (sig(), 16), (sed(), 16), ('{"type": ', 256), (b"SQLite format 3\0", 1024)],
    ids=["asd", "sig", "sed", "geojson", "gpkg"],
)
def test_size_limits(tmp_path, start, megabytes):
    with save(tmp_path, "a", start).open("ab") as stream:
        stream.write(b" " * 2**14)
        stream.truncate(megabytes * 2**20 + 1)
    with pytest.raises(InputError, match=f"over {megabytes:,} MB"):
        open_library(tmp_path / "a")


def profile(values=LEAF, nm=NM, **more):
    return {"x": list(nm / 1000), "y": list(values), "xUnit": "Micrometers"} | more


def test_geojson_with_two_grids_bad_bands_and_an_empty_feature(tmp_path):
    spectra = [profile(bbl=[0] + [1] * 19), None, json.dumps(profile(100 * LEAF[:9], NM[:9], yUnit="%"))]
    features = [
        {"properties": {"name": name, "level_1": "tree", "profiles": spectrum}}
        for name, spectrum in zip("abc", spectra, strict=True)
    ]
    library = open_library(save(tmp_path, "a.geojson", json.dumps({"features": features})))
    np.testing.assert_allclose(library, [np.where(NM > 400, LEAF, np.nan), np.where(NM < 490, LEAF, np.nan)])
    assert (list(library.endmember), list(library["class"])) == (["a", "c"], ["tree"] * 2)
    assert "1 features" in library.notes[0]


def test_geopackage_with_two_fields_and_never_a_pickle(tmp_path):
    fields = {"name": ["a"], "white": [json.dumps(profile(WHITE))], "leaf": [json.dumps(profile())]}
    path = write_vectors(tmp_path / "a.gpkg", [Point(1, 2)], "EPSG:4326", **fields)
    with pytest.raises(InputError, match=r"--library-variable.*white, leaf"):
        open_library(path)
    np.testing.assert_array_equal(open_library(path, variable="leaf"), [LEAF])
    with closing(sqlite3.connect(path)) as database:
        database.execute(f"alter table a add column old BLOB default x'{pickle.dumps(profile()).hex()}'")
    with pytest.raises(InputError, match="old binary form"):
        open_library(path)


def test_a_folder_reads_every_kind_and_names_what_it_does_not(tmp_path, caplog):
    envi.SpectralLibrary(LEAF[None], {"wavelength": list(NM), "spectra names": ["d"]}).save(
        str(tmp_path / "d")
    )
    (tmp_path / "d.sli").rename(tmp_path / "d")
    envi.save_image(str(tmp_path / "scene.hdr"), np.ones((2, 3, 4), "f4"))
    for name, content in {
        "a.asd": asd(),
        "a.asd.txt": rows(NM, LEAF),
        "b.sig": sig(),
        "c.SED": sed(),
    }.items():
        save(tmp_path, name, content)
    save(tmp_path, "photo.jpg", b"\xff\xd8")
    library = open_library(tmp_path)
    assert list(library.endmember) == ["a", "b", "c", "d"]
    np.testing.assert_allclose(library, [LEAF] * 4, rtol=1e-6)
    assert "a.asd.txt (a copy of the .asd), photo.jpg, scene.img." in announced(caplog)["unread_files"]


def test_real_files(real_data):
    field = real_data / "libraries/field"
    export = np.loadtxt(field / "ribb00002.asd.txt", delimiter=";", skiprows=1)
    library = open_library(field / "ribb00002.asd")
    np.testing.assert_allclose(np.c_[library.wavelength, library[0]], export, rtol=1e-12)
    for name, header, bands in (("1456045_00115.sed", 27, 1023), ("HR.020824.0000.sig", 31, 991)):
        library, table = open_library(field / name), np.loadtxt(field / name, skiprows=header)
        read = set(zip(library.wavelength.values, np.round(100 * library.values[0], 6), strict=True))
        assert len(read) == bands
        assert read <= set(map(tuple, table[:, [0, 3]]))
    package, sli = (
        open_library(real_data / "libraries" / f)
        for f in ("field/library_berlin.gpkg", "envi_sli/library_berlin.sli")
    )
    assert package.equals(sli.drop_vars("fwhm"))
