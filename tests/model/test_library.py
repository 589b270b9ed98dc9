"""The default model where the library only resembles the ground."""

import numpy as np
import pytest
import xarray as xr

import scene_unmix as su
from scene_unmix.evaluate.metrics import sre
from tests.run.runs import assert_same
from tests.scenes import cover_error, degraded, nnls_cover, rough, solved, truth, varied, with_noise

CUBE, LIBRARY, COVER = rough()
BERLIN = "libraries/envi_sli/library_berlin.sli"


@pytest.fixture(scope="module")
def result():
    return su.unmix(CUBE, LIBRARY, standard_errors=True)


def test_the_cover_is_ahead_of_nnls_and_takes_every_spectrum(result):
    assert result.attrs["roughness"] == 1 and (result["peak_abundance"] > 0).all()
    assert cover_error(result["class_fraction"], COVER) < 0.95 * cover_error(nnls_cover(CUBE, LIBRARY), COVER)
    np.testing.assert_allclose(result["class_fraction"].sum("class"), 1, rtol=1e-5)
    np.testing.assert_allclose(
        result["shade"], np.maximum(1 - result["abundance"].sum("endmember"), 0), atol=1e-6
    )


@pytest.mark.parametrize(
    "kind", [{"sizes": (1, 1, 1)}, {"sizes": (2, 8, 150)}, {"sizes": (100,) * 3}], ids=str
)
def test_any_kind_of_library_is_about_as_good_as_nnls_or_better(kind):
    cube, library, cover = rough((32, 32), **kind)
    found = su.unmix(cube, library)["class_fraction"]
    assert cover_error(found, cover) < 1.03 * cover_error(nnls_cover(cube, library), cover)


def test_six_real_bands_are_far_ahead_of_nnls(real_data):
    library, known = (
        su.open_library(real_data / BERLIN),
        np.load(real_data / "benchmarks/berlin/reference.npz"),
    )
    landsat = [(450, 515), (530, 590), (635, 675), (850, 880), (1565, 1650), (2110, 2295)]
    response = np.array(
        [(low < library["wavelength"]) & (library["wavelength"] < high) for low, high in landsat]
    )
    response = response.T / response.sum(axis=1) / 1e4
    whole = np.flatnonzero(np.isfinite(known["fractions"]).all(axis=1))[:1500]
    cube = (known["spectra"][whole] @ response).reshape(50, 30, 6)
    bands = library.values @ response * (1e4 if library.max() < 10 else 1)
    library = xr.DataArray(
        bands, dims=("endmember", "band"), coords={"class": ("endmember", library["class"].values)}
    )
    green = known["fractions"][whole, 2:4].sum(axis=1).reshape(50, 30)
    found = su.unmix(cube, library)["class_fraction"].sel({"class": "vegetation"})
    assert cover_error(found, green) < 0.9 * cover_error(nnls_cover(cube, library)[2], green)


def test_a_library_without_classes_is_about_as_good_as_nnls():
    found = su.unmix(CUBE, LIBRARY.values, normalize=True)["fraction"].values.reshape(3, 12, 48, 40).sum(1)
    assert cover_error(found, COVER) < 1.03 * cover_error(nnls_cover(CUBE, LIBRARY), COVER)


@pytest.mark.parametrize("engine", ["numba", "array"])
def test_tiles_and_engines_agree(result, engine):
    assert_same(su.unmix(CUBE, LIBRARY, standard_errors=True, tile=(17, 13), engine=engine), result, 1e-4)


def test_the_extent_hardly_matters(result):
    assert (
        cover_error(su.unmix(CUBE[16:], LIBRARY)["class_fraction"], result["class_fraction"].values[:, 16:])
        < 0.8
    )


def test_heavy_noise_and_a_rough_library_at_once():
    cube, library, cover = rough(sizes=(30, 30, 30))
    noisy = degraded(cube, np.eye(cube.shape[-1], dtype=np.float32), 5)
    found = su.unmix(noisy, library)
    assert found.attrs["stripes"] == "columns" and found.attrs["roughness"] > 0.5
    assert cover_error(found["class_fraction"], cover) < 0.75 * cover_error(nnls_cover(noisy, library), cover)
    np.testing.assert_allclose(found["stripe"].mean("x"), 0, atol=1e-6)


def test_spikes_gaps_and_stripes_on_a_clean_scene_leave_the_cover_alone(result):
    rng, cube = np.random.default_rng(0), CUBE.copy()
    cube += rng.normal(0, 0.005, cube.shape[1:]).astype(np.float32)
    draw = rng.random(cube.shape)
    cube[draw < 0.02], cube[draw > 0.95], cube[3, 3, 3] = 1.0, np.nan, 1e20
    found = su.unmix(cube, LIBRARY)
    assert cover_error(found["class_fraction"], result["class_fraction"].values) < 2
    assert found.attrs["stripes"] == "columns" and found.attrs["flagged_pixels"] < 0.03 * draw[..., 0].size


def test_it_passes_smoothly_from_an_exact_library_to_a_rough_one():
    maps, library = truth(library_size=12)
    cube, shares, errors = with_noise(maps, library, 0.004), [], []
    for amount in 0, 3e-3, *np.geomspace(8e-3, 0.02, 6), *np.geomspace(0.03, 0.1, 4):
        estimate, found = solved(cube, varied(library, 1, amount, np.random.default_rng(1))[:, 0])
        shares.append(found.attrs["roughness"])
        errors.append(10 ** (-sre(maps, estimate) / 20))
    assert shares[0] == 0 and shares[-1] == 1 and sum(0.02 < share < 0.98 for share in shares) >= 2
    assert errors[0] < 0.02 and np.abs(np.diff(errors)).max() < 0.08


def test_classes_do_not_spoil_an_exact_library():
    maps, library = truth(library_size=12)
    labelled = xr.DataArray(
        library, dims=("endmember", "band"), coords={"class": ("endmember", list("aabc") * 3)}
    )
    cube = degraded(maps, library, 5)
    np.testing.assert_allclose(solved(cube, labelled)[0], solved(cube, library)[0], atol=1e-4)


def with_water(library):
    water = library[:1].copy(data=np.linspace(0.04, 0.005, library.shape[1])[None])
    return xr.concat([library, water.assign_coords({"class": ("endmember", ["water"])})], "endmember")


def test_shadow_is_shade_and_a_lake_is_water():
    cube, library = CUBE.copy(), with_water(LIBRARY)
    cube[:8] *= 0.5
    cube[-6:] = 0.6 * library.values[-1] + np.random.default_rng(0).normal(0, 0.001, cube[-6:].shape)
    found = su.unmix(cube, library)
    water = found["class_fraction"].sel({"class": "water"})
    assert water[:8].mean() < 0.1 and found["shade"][:8].mean() > 0.15 + found["shade"][8:-6].mean()
    assert water[-6:].mean() > 0.9 and not found["flags"][-6:].any()


@pytest.mark.parametrize("light", [0.3, 0.5])
def test_shadow_is_no_water_in_a_scene_without_any_but_a_later_lake_is(light):
    cube, library = CUBE.copy(), with_water(LIBRARY)
    cube[:8] *= light
    found = su.unmix(cube, library)
    assert found["class_fraction"].sel({"class": "water"})[:8].mean() < 0.03
    assert any("shows water by darkness" in note for note in found.attrs["notes"])
    cube[-2:] = library.values[-1]
    assert su.unmix(cube, library, like=found)["class_fraction"].sel({"class": "water"})[-2:].mean() > 0.9


def test_shores_keep_most_of_their_water():
    """In six bands, with real spectra: a ramp from the built-in library's land to its water."""
    rng, library = (
        np.random.default_rng(0),
        su.open_library("builtin:land", classes=["green", "dry", "water"]),
    )
    spectra = library.sel(band=np.isin(library["wavelength"], [480, 560, 660, 860, 1610, 2200]))
    land, water = (
        rng.choice(spectra.values[(spectra["class"] == "water").values == wet], (40, 41))
        for wet in (False, True)
    )
    share = np.clip(np.linspace(-1, 2, 41), 0, 1)[:, None]
    cube = (share * water + (1 - share) * land) * rng.normal(1, 0.03, land.shape)
    result = su.unmix(cube.astype(np.float32), spectra.drop_attrs())
    found = result["class_fraction"].sel({"class": "water"})
    assert abs(found.mean() - 0.5) < 0.05 and found[:, 19:22].mean() > 0.25


def test_hundreds_of_classes_are_fitted_alike_by_both_engines():
    rng = np.random.default_rng(0)
    library = varied(truth(bands=60, materials=3, library_size=120)[1], 2, 0.1, rng)
    ground = library[rng.integers(120, size=(3, 12, 10)), 1]
    cube = (ground.mean(axis=0) + rng.normal(0, 0.002, ground.shape[1:])).astype(np.float32)
    library = xr.DataArray(
        library[:, 0], {"class": ("endmember", list(map(str, range(120))))}, ("endmember", "band")
    )
    result = su.unmix(cube, library)
    assert result.attrs["roughness"] == 1 and result.attrs["rounds"] == 0
    assert_same(su.unmix(cube, library, like=result, engine="array", tile=7), result, 1e-4)


@pytest.mark.parametrize("level", [0, 1e-6, 0.01])
def test_a_librarys_own_shade_gets_that_map_and_is_no_cover(level):
    maps, library = truth(materials=3, library_size=3)
    light = np.random.default_rng(0).uniform(0.5, 1, (48, 40, 1)).astype(np.float32)
    spectra, classes = np.vstack([np.full((1, 100), level), library]), ["shade", "a", "b", "b"]
    labelled = xr.DataArray(spectra, dims=("endmember", "band"), coords={"class": ("endmember", classes)})
    found = su.unmix(with_noise(maps * light, library, 0.002), labelled, normalize=True)
    for shade in found["abundance"][0], found["class_abundance"][0], found["shade"]:
        np.testing.assert_allclose(shade, 1 - light[..., 0], atol=0.03)
    assert found["is_shade"].values.tolist() == [True, False, False, False]
    assert not found["class_fraction"][0].any() and not found["fraction"][0].any()


def test_a_users_smoothing_reaches_the_answer(result):
    def steps(found):
        return float(np.abs(found["class_fraction"].diff("x")).mean())

    assert steps(su.unmix(CUBE, LIBRARY, lambda2=30, edge_scale=0, tol=0.02)) < 0.8 * steps(result)


def test_a_users_pull_reaches_the_totals(result):
    pulled = su.unmix(CUBE, LIBRARY, sum_weight=1e5)
    assert pulled["abundance"].sum("endmember").std() < 0.3 * result["abundance"].sum("endmember").std()


def test_the_errors_of_the_cover_hold_the_truth_and_rank_the_pixels(result):
    stated, missed = result["class_fraction_error"].values, np.abs(result["class_fraction"].values - COVER)
    assert 0.85 < np.mean(missed < 1.96 * stated) < 0.995
    larger = stated > np.median(stated)
    assert missed[larger].mean() > 1.15 * missed[~larger].mean()


def test_classes_that_are_one_kind_are_confused_and_others_are_not():
    classes = ["a", "twin"] * 6 + ["b"] * 12 + ["c"] * 11 + ["lone"]
    with pytest.warns(su.ResultWarning, match="do not separate.*“a” for “twin”.*merge them.*reference plots"):
        table = su.unmix(CUBE, LIBRARY.assign_coords({"class": ("endmember", classes)}))["class_confusion"]
    assert table.values[0, 1] > 0.25 and table.values[2, 2] > 0.85 and table[-1].isnull().all()
    np.testing.assert_allclose(table[:-1].sum("found_class"), 1)


@pytest.mark.parametrize("name", ["128_0", "128_128"])
def test_real_enmap_tiles_do_not_depend_on_their_extent(real_data, name):
    scene = su.open_scene(real_data / f"sensors/enmap/enmap_potsdam_tile_{name}.tif").compute()
    whole, part = (su.unmix(rows, real_data / BERLIN) for rows in (scene, scene[11:]))
    assert cover_error(part["class_fraction"], whole["class_fraction"].values[:, 11:]) < 1.3
    assert whole.attrs["stripes"] == part.attrs["stripes"] == "none" and whole.attrs["flagged_pixels"] < 100
    water = whole["class_fraction"].sel({"class": "water"}).mean()
    assert water < 0.03 if name == "128_0" else 0.25 < water < 0.35  # Lakes fill 26% of the second.


def test_real_stripes_are_found(real_data):
    scene = su.open_scene(real_data / "benchmarks/hydice/HYDICE-urban.mat").compute()
    found = su.unmix(scene, su.extract_endmembers(scene, 6))
    band = scene.values[..., 127]

    def streaks(image):
        return np.diff(image.mean(axis=0)).std()

    assert streaks(band - found["stripe"].sel(band=127).values) < 0.7 * streaks(band)


@pytest.mark.parametrize("gap", [np.s_[:6, :, 60:], np.s_[:, :20, 30:45], "scattered"], ids=str)
def test_gaps_in_the_bands_neither_pass_for_misfit_nor_spoil_the_cover(result, gap):
    def holed(cube):
        cube = cube.copy()
        cube[np.random.default_rng(0).random(cube.shape) < 0.4 if gap == "scattered" else gap] = np.nan
        return cube

    maps, library = truth(bands=80)
    estimate, exact = solved(holed(with_noise(maps, library, 0.004)), library)
    assert exact.attrs["roughness"] < 0.1 and np.abs(estimate - maps).mean() < 0.003
    found = su.unmix(holed(CUBE), LIBRARY)
    changed = np.isnan(holed(CUBE)).any(axis=-1)
    assert (
        cover_error(found["class_fraction"].values[:, changed], result["class_fraction"].values[:, changed])
        < 4
    )


def test_classes_without_maps_do_not_shift_the_others(result):
    extra = LIBRARY[:2].copy(data=[0 * LIBRARY.values[0], LIBRARY.values[0]])
    shade, copy = (
        extra[[row]].assign_coords({"class": ("endmember", [name])})
        for row, name in enumerate(["shade", "copy"])
    )
    found = su.unmix(
        CUBE, xr.concat([shade, LIBRARY[:12], copy, LIBRARY[12:]], "endmember"), standard_errors=True
    )
    for name in "class_fraction", "class_abundance", "class_fraction_error":
        np.testing.assert_allclose(found[name].sel({"class": list("abc")}), result[name], atol=1e-4)
        assert not found[name].sel({"class": "copy"}).any()


def broad(values, bands):
    """As a sensor with so few bands sees them."""
    return np.asarray(values)[..., : 80 // bands * bands].reshape(*values.shape[:-1], bands, -1).mean(axis=-1)


def on_few_bands(bands, **kind):
    cube, library, cover = rough(**kind)
    return broad(cube, bands), library[:, :bands].copy(data=broad(library, bands)), cover


@pytest.mark.parametrize("bands", [4, 6, 10])
@pytest.mark.parametrize("shape", [(48, 40), (1920, 1)], ids=["image", "list"])
def test_on_few_bands_misfit_is_no_noise_and_no_class_is_lost(bands, shape):
    cube, library, cover = on_few_bands(bands, sizes=(25, 25, 25, 25))
    found = su.unmix(cube.reshape(*shape, bands), library)
    assert (found.attrs["rounds"], found.attrs["stripes"], found.attrs["outlier_share"]) == (0, "none", 0)
    assert np.all(found["class_fraction"].mean(("y", "x")).values > 0.6 * cover.mean(axis=(1, 2)))


def test_on_six_bands_real_noise_is_still_removed():
    cube, library, cover = on_few_bands(6, seed=1)
    noisy = degraded(cube, np.eye(6, dtype=np.float32), 5)
    found, as_list = su.unmix(noisy, library), su.unmix(noisy.reshape(-1, 1, 6), library)
    assert found.attrs["stripes"] == "columns" and found.attrs["rounds"] and not as_list.attrs["rounds"]
    unsmoothed = as_list["class_fraction"].values.reshape(cover.shape)
    assert cover_error(found["class_fraction"], cover) < 0.7 * cover_error(unsmoothed, cover)


def test_pure_ground_is_sharpened_and_mixed_ground_is_not():
    def sharpness(cover):
        rng, (_, library, _) = np.random.default_rng(0), rough(sizes=(40, 40, 40), amount=0.25)
        ground = library.values.reshape(3, 40, -1)[np.arange(3), rng.integers(20, 40, (len(cover), 3))]
        pixels = np.einsum("nc,ncb->nb", cover, ground)[:, None]
        return su.unmix(pixels, library[np.arange(120) % 40 < 20]).attrs["sharpness"]

    shares = np.random.default_rng(1).dirichlet(np.ones(3), 600)
    assert sharpness(np.eye(3)[shares.argmax(axis=1)]) > 1.3 and sharpness(shares) < 1.1


def test_the_weights_change_by_little_when_the_scene_does(result):
    nudged = su.unmix(CUBE + np.random.default_rng(0).normal(0, 1e-4, CUBE.shape).astype(np.float32), LIBRARY)
    for name in "nearness", "ridge", "sharpness":
        assert nudged.attrs[name] == pytest.approx(result.attrs[name], rel=0.05)
        assert su.unmix(CUBE[:9], LIBRARY, like=result).attrs[name] == result.attrs[name]


def test_fractions_add_up_to_their_classes_cover():
    found = su.unmix(CUBE, LIBRARY, normalize=True)
    summed = found["fraction"].groupby("endmember_class").sum()
    np.testing.assert_allclose(summed.values, found["class_fraction"].values, atol=1e-5)


def test_only_the_classes_maps_give_the_same_cover(result):
    found = su.unmix(CUBE, LIBRARY, maps="classes")
    assert not {"abundance", "class_abundance"} & found.keys()
    np.testing.assert_allclose(found["class_fraction"], result["class_fraction"], atol=1e-6)
    with pytest.raises(su.UnmixError, match="needs a library with classes"):
        su.unmix(CUBE, LIBRARY.values, maps="classes")


def test_a_rare_spike_in_a_clean_scene_is_removed_without_rounds(result):
    cube = CUBE.copy()
    cube[5, 5, 30], cube[9, 9, 0], cube[20, 7, 79] = 3.0, 1e12, -2.0
    found = su.unmix(cube, LIBRARY, like=result)
    assert found.attrs["rounds"] == 0 and np.count_nonzero(found["outlier_fraction"]) == 3
    np.testing.assert_allclose(found["class_fraction"], result["class_fraction"], atol=0.03)
    np.testing.assert_array_equal(found["flags"], result["flags"])


@pytest.mark.filterwarnings("ignore::scene_unmix.ResultWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    ("pixels", "spectra", "bands"),
    [
        (np.s_[:1, :1], np.s_[:], np.s_[:]),
        (np.s_[:], np.s_[:12], np.s_[:]),
        (np.s_[:], np.s_[:1], np.s_[:]),
        (np.s_[:], np.s_[:], np.s_[:1]),
        (np.s_[:3, :3], np.s_[::6], np.s_[::40]),
        (np.ix_([0] * 9, [0] * 9), np.s_[:], np.s_[::10]),
    ],
    ids=["one pixel", "one class", "one spectrum", "one band", "little of all", "all alike"],
)
def test_the_least_inputs_give_a_cover(pixels, spectra, bands):
    found = su.unmix(CUBE[pixels][..., bands], LIBRARY[spectra, bands], standard_errors=True)
    np.testing.assert_allclose(found["class_fraction"].sum("class"), 1, rtol=1e-5)
    assert np.isfinite(found["class_fraction_error"]).all()
