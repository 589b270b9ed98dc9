"""Public libraries, against readers that share no code with ours."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat
from spectral.database.ecostress import read_ecostress_file
from spectral.io import envi

from scene_unmix.readers.libraries.library import open_library

HYSU = "benchmarks/dlr_hysu/spectral_libraries/HySpex_library/DLR_HySU_HS_library"


def with_gaps(values):
    return np.where(values < -1e30, np.nan, values)


@pytest.mark.parametrize(
    ("data", "header", "skipped", "scale_known", "level"),
    [
        ("libraries/envi_sli/library_berlin.sli", ".hdr", 0, 0, "level_1"),
        ("libraries/envi_sli/s07_AV95_envi.sli", ".hdr", 2, 1, None),
        ("libraries/earthlib/optimized.sli", ".sli.hdr", 0, 0, "LEVEL_1"),
        (f"{HYSU}.lib", ".hdr", 0, 0, None),
    ],
)
def test_envi(real_data, data, header, skipped, scale_known, level):
    path = real_data / data
    library, peer = open_library(path), envi.open(path.with_suffix(header), path)
    np.testing.assert_array_equal(library, with_gaps(peer.spectra[skipped:]))
    np.testing.assert_allclose(library.wavelength, np.multiply(peer.bands.centers, 1000))
    assert all(map(str.startswith, library.endmember.values, peer.names[skipped:], strict=True))
    assert library.scale_known == scale_known
    if level:
        assert list(library["class"].values) == list(pd.read_csv(path.with_suffix(".csv"))[level])


def test_envi_plot(real_data):
    library = open_library(real_data / f"{HYSU}_ASCII.txt")
    assert list(library.endmember[4:6]) == ["Green Fabric", "Green Fabric (2)"]
    np.testing.assert_array_equal(library, np.loadtxt(real_data / f"{HYSU}_ASCII.txt", skiprows=9)[:, 1:].T)


def test_emit_classes(real_data):
    path = real_data / "libraries/emit_sds/basic_endmember_library.csv"
    library, peer = open_library(path), pd.read_csv(path, index_col=0)
    np.testing.assert_allclose(library, peer, rtol=1e-14)
    np.testing.assert_allclose(library.wavelength, peer.columns.astype(float))
    assert list(library["class"]) == list(peer.index)


def test_ecostress(real_data):
    folder = real_data / "libraries/ecostress"
    joined = open_library(folder)
    for row, path in enumerate(sorted(folder.iterdir())):
        if path.name.startswith("jhu"):
            x, y = np.loadtxt(path, skiprows=26).T
        else:
            signature = read_ecostress_file(path)
            x, y = signature.x, signature.y
        np.testing.assert_allclose(open_library(path)[0], np.divide(y, 100))
        np.testing.assert_allclose(open_library(path).wavelength, np.multiply(x, 1000))
        at_own_samples = joined[row, np.searchsorted(joined.wavelength, np.multiply(x, 1000) - 1e-6)]
        np.testing.assert_allclose(at_own_samples, np.divide(y, 100))


def test_splib(real_data):
    folder = real_data / "libraries/splib07_ascii"
    library = open_library(folder)
    expected = [np.loadtxt(path, skiprows=1) for path in sorted(folder.glob("splib07a_Bri*"))]
    np.testing.assert_array_equal(library, with_gaps(np.array(expected)))
    np.testing.assert_allclose(library.wavelength, np.arange(350, 2501), atol=1e-3)
    assert "fwhm" not in library.coords  # The bandpass in the folder is another spectrometer's.


def test_usgs_1995(real_data):
    path = real_data / "libraries/usgs1995/USGS_1995_Library.mat"
    library, table = open_library(path), loadmat(path)["datalib"].T
    np.testing.assert_array_equal(library, table[3:])
    np.testing.assert_allclose([library.wavelength, library.fwhm], table[:2] * 1000)
    assert library.endmember[0] == "Acmite NMNH133746"


@pytest.mark.parametrize("name", ["jasper/Jasper_GT", "samson/Samson_GT", "urban/end4_groundTruth"])
def test_reference_endmembers(real_data, name):
    path = real_data / f"benchmarks/{name}.mat"
    library, peer = open_library(path), loadmat(path, squeeze_me=True)
    np.testing.assert_array_equal(library, peer["M"].T)
    assert list(library.endmember) == list(peer["cood"])


def test_jasper_bundles(real_data):
    path = real_data / "benchmarks/jasper/spectral_library_jasperRidge.mat"
    np.testing.assert_array_equal(open_library(path), loadmat(path)["A"].T)
    np.testing.assert_array_equal(open_library(path, classes="water"), loadmat(path)["lib2"].T)
