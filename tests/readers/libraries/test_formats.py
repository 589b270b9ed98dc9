import fsspec
import h5py
import numpy as np
import pytest
from scipy.io import savemat
from spectral.io import envi

from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.library import open_library
from tests.readers.scene_files import announced

VALUES = np.array([[0.125, 0.25, 0.5, 0.375], [0.5, 0.25, 0.75, 0.625], [0.0625, 0.125, 0.25, 0.5]])
MICRONS = [0.4, 0.5, 0.6, 0.7]
NAMES = ["clay", "oak", "sand"]


def assert_is_the_library(library):
    assert list(library.endmember) == NAMES
    assert list(library.wavelength) == [400, 500, 600, 700]
    np.testing.assert_array_equal(library, VALUES)


@pytest.fixture
def sli(tmp_path):
    header = {"wavelength": MICRONS, "fwhm": [0.01] * 4, "spectra names": NAMES}
    envi.SpectralLibrary(VALUES, header).save(str(tmp_path / "a"))
    return tmp_path / "a.sli"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_envi_by_either_file(sli):
    assert_is_the_library(open_library(sli))
    assert_is_the_library(open_library(sli.with_suffix(".hdr")))
    assert list(open_library(sli).fwhm) == [10] * 4


def test_envi_type_order_offset_scale_and_gaps(sli):
    stored = (VALUES * 10000).astype(">i2")
    stored[0, 0] = -1
    sli.write_bytes(b"skip" + stored.tobytes())
    sli.with_suffix(".hdr").write_text(
        "ENVI\nsamples=4\nlines=3\ndata type=2\nbyte order=1\nheader offset=4\n"
        "reflectance scale factor=10000\ndata ignore value=-1\nbbl={1,1,1,0}\n"
    )
    expected = VALUES.copy()
    expected[0, 0] = expected[:, 3] = np.nan
    np.testing.assert_array_equal(open_library(sli), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("lines = 3", "lines = 3000000000000", "truncated"),
        ("data type = 4", "data type = 2", "header is wrong"),
        ("bands = 1", "bands = 9", "swapped"),
        ("oak", "oak, red", "4 spectra names for 3"),
    ],
)
def test_envi_header_that_does_not_fit(sli, old, new, message):
    edit(sli.with_suffix(".hdr"), old, new)
    with pytest.raises(InputError, match=message):
        open_library(sli)


@pytest.mark.parametrize(
    "table",
    [
        "spectra names,level_1\nclay,soil\noak,tree\nsand,soil\n",
        "Classes of 2024\n\nclass;name\ntree;oak\nsoil;sand\nsoil;clay\nsnow;other\n",
        "name\tcover\nclay\tsoil\noak\ttree\nsand\tsoil\n",
        "class\nsoil\ntree\nsoil\n",
    ],
)
def test_class_table(sli, table):
    sli.with_suffix(".csv").write_text(table)
    assert list(open_library(sli)["class"]) == ["soil", "tree", "soil"]
    with pytest.raises(InputError, match=r"describe the spectra of a\.sli"):
        open_library(sli.with_suffix(".csv"))


def test_class_table_that_lacks_a_spectrum(sli, caplog):
    sli.with_suffix(".csv").write_text("name,class\nsand,soil\nclay,soil\n")
    assert list(open_library(sli)["class"]) == ["soil", "unclassified", "soil"]
    assert "oak" in announced(caplog)["unlisted_spectra"]


def test_envi_plot(tmp_path):
    path = tmp_path / "plot.txt"
    titles = "".join(f"Column {n}: {name}~~{n}\n" for n, name in enumerate(NAMES, 2))
    np.savetxt(
        path,
        np.c_[MICRONS, VALUES.T],
        header=f"ENVI ASCII Plot File [x]\nColumn 1: Wavelength\n{titles}",
        comments="",
    )
    assert_is_the_library(open_library(path))
    path.write_text(path.read_text()[:-30])
    with pytest.raises(InputError, match="cut short"):
        open_library(path)


def ecostress(path, microns, percent):
    path.write_text(
        f"Name: {path.stem}\nType: Mineral\nClass: Silicate\nDescription: Two\nlines\n"
        f"X Units: Wavelength (micrometers)\nY Units:Reflectance (percent)\nFirst X Value: {microns[0]}\n"
        f"Last X Value: {microns[-1]}\nNumber of X Values: {len(microns)}\nAdditional Information: none\n\n"
        + "".join(f" {x}\t{y}\n" for x, y in zip(microns, percent, strict=True))
    )


def test_ecostress_folder_joins_grids_without_extrapolating(tmp_path):
    ecostress(tmp_path / "a.txt", [0.6, 0.5, 0.4], [30, 20, 10])
    ecostress(tmp_path / "b.txt", [0.45, 0.55, 0.65], [40, 60, 50])
    (tmp_path / "a.ancillary.txt").write_text("Chemistry")
    (tmp_path / "README.txt").write_text("About")
    library = open_library(tmp_path)
    assert list(library.wavelength) == [400, 450, 500, 550, 600, 650]
    np.testing.assert_allclose(
        library, [[0.1, 0.15, 0.2, 0.25, 0.3, np.nan], [np.nan, 0.4, 0.5, 0.6, 0.55, 0.5]]
    )
    assert (library.scale_known, list(library["class"])) == (1, ["Silicate"] * 2)
    assert list(open_library(tmp_path, class_column="type")["class"]) == ["Mineral"] * 2
    edit(tmp_path / "b.txt", " 0.65\t50\n", "")
    with pytest.raises(InputError, match=r"in b\.txt, it has 2 of its 3 values"):
        open_library(tmp_path)


def test_folder_of_many_grids_is_bounded(tmp_path):
    for name, start in (("a", 0.4), ("b", 0.4001)):
        microns = np.round(start + 0.0007 * np.arange(4500), 4)
        ecostress(tmp_path / f"{name}.txt", microns, 10 * microns)
    library = open_library(tmp_path)
    assert library.sizes["band"] < 3500
    np.testing.assert_allclose(library[0], library.wavelength / 1e4)


def test_folder_of_tables(tmp_path):
    for name, row in zip(NAMES, VALUES, strict=True):
        np.savetxt(
            tmp_path / f"{name}.csv", np.c_[MICRONS, row], delimiter=",", header="Wavelength,Reflectance"
        )
    assert_is_the_library(open_library(tmp_path))
    np.savetxt(tmp_path / "z.txt", np.c_[MICRONS, VALUES[0] * 1e4])
    with pytest.raises(InputError, match="different units"):
        open_library(tmp_path)


def record(folder, title, values):
    folder.mkdir(exist_ok=True)
    path = folder / f"splib07a_{title.replace(' ', '_')}.txt"
    np.savetxt(path, values, header=f" splib07a Record=1: {title}", comments="")
    return path


def test_splib_archive(tmp_path):
    chapter = tmp_path / "ChapterM_Minerals"
    talc = record(chapter, "Talc BECKa AREF", [0.1, -1.23e34, 0.3, 0.4])
    with pytest.raises(InputError, match="no Wavelengths file of 4 channels"):
        open_library(talc)
    record(tmp_path, "Wavelengths BECK Beckman", MICRONS)
    record(tmp_path, "Wavelengths NIC4 Nicolet", [2, 3, 4, 5])
    record(tmp_path, "Bandpass (FWHM) BECK Beckman", [0.008] * 4)
    record(tmp_path, "Bandpass (FWHM) NIC4 Nicolet", [0.002] * 4)
    record(chapter, "error bars to preceding", [0.01] * 4)
    for library in (open_library(talc), open_library(tmp_path)):
        np.testing.assert_array_equal(library, [[0.1, np.nan, 0.3, 0.4]])
        assert (list(library.wavelength), list(library.fwhm)) == ([400, 500, 600, 700], [8] * 4)
    assert list(library["class"]) == ["Minerals"]


@pytest.mark.parametrize(
    "contents",
    [
        {"M": VALUES.T, "A": np.ones((3, 50)), "cood": np.array(NAMES, object), "wavelength": MICRONS},
        {"anything": VALUES, "names": NAMES, "wl": MICRONS},
        {"lib": {"spectra": VALUES.T, "names": np.array(NAMES, object), "wavelengths": MICRONS}},
        {"datalib": np.c_[MICRONS, [0.01] * 4, VALUES.T], "names": ["Wavelengths", "Resolution", *NAMES]},
    ],
)
def test_mat(tmp_path, contents):
    savemat(tmp_path / "a.mat", contents)
    assert_is_the_library(open_library(tmp_path / "a.mat"))


def test_mat_bundles_are_classes(tmp_path):
    bundles = {"lib1": VALUES[:2].T, "lib2": VALUES.T, "material_names": np.array(["Tree", "Road"], object)}
    savemat(tmp_path / "a.mat", bundles | {"A": np.vstack([VALUES[:2], VALUES]).T})
    library = open_library(tmp_path / "a.mat")
    assert list(library.endmember) == ["Tree 1", "Tree 2", "Road 1", "Road 2", "Road 3"]
    np.testing.assert_array_equal(open_library(library, classes="road"), VALUES)


def test_mat_ambiguous_or_damaged(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"first": VALUES, "second": VALUES.T * 2})
    with pytest.raises(InputError, match=r"first \(3 x 4\), second.*variable="):
        open_library(path)
    np.testing.assert_array_equal(open_library(path, variable="second"), VALUES * 2)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="cut short"):
        open_library(path)


def test_mat_73(tmp_path):
    path = tmp_path / "a.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["M"], file["wavelength"] = VALUES, [MICRONS]
        texts = [
            file.create_dataset(f"#refs#/{n}", data=np.array([[ord(c)] for c in n], "u2")) for n in NAMES
        ]
        for text in texts:
            text.attrs["MATLAB_class"] = np.bytes_("char")
        file.create_dataset("names", data=[[text.ref for text in texts]], dtype=h5py.ref_dtype)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")
    assert_is_the_library(open_library(path))


def test_numpy_netcdf_and_zarr(tmp_path):
    np.savez(tmp_path / "a.npz", spectra=VALUES, names=NAMES, wavelength=MICRONS)
    library = open_library(tmp_path / "a.npz")
    library.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    library.to_zarr(tmp_path / "a.zarr", consolidated=False)
    for name in ("a.npz", "a.nc", "a.zarr"):
        assert_is_the_library(open_library(tmp_path / name))
    np.save(tmp_path / "pickled.npy", np.array([{}], object))
    with pytest.raises(InputError, match="allow_pickle"):
        open_library(tmp_path / "pickled.npy")


def test_by_url(sli):
    memory = fsspec.filesystem("memory")
    memory.pipe({f"/libraries/{file.name}": file.read_bytes() for file in sli.parent.iterdir()})
    try:
        assert_is_the_library(open_library("memory://libraries/a.sli"))
        assert_is_the_library(open_library("memory://libraries"))
    finally:
        memory.rm("/libraries", recursive=True)
