import dask
import numpy as np
import pytest

from scene_unmix.core.notes import Level
from scene_unmix.errors import ConvergenceWarning, ResultWarning
from scene_unmix.result.source import view_of
from scene_unmix.view import checks as view
from tests.view.results import make_result, with_confusion, with_cover, without_classes

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def result():
    return make_result(case=1)[0]


def checks(result):
    return view.checks(view_of(result))


def misfit(result):
    return view.misfit(view_of(result))


def warned(result):
    return {note.code: note.text for note in checks(result) if note.level == Level.DOUBT}


@pytest.mark.parametrize("case", [0, 4, 8])
def test_noise_alone_draws_no_word(case):
    assert checks(with_cover(make_result(case=case)[0])) == []


def test_cloud_is_a_warning_and_a_few_odd_pixels_a_remark(result):
    text = warned(with_cover(result, too_bright=np.s_[:8], poor_fit=np.s_[:2]))["flagged"]
    assert "33.3%" in text and "240 too bright, 60 poor fit" in text and "cloud" in text
    (remark,) = checks(with_cover(result, poor_fit=np.s_[:2, :2]))
    assert (remark.code, remark.level) == ("flagged", Level.INFO)


def test_misfit_is_judged_against_the_signal_and_not_the_noise(result):
    quiet = result.assign_attrs(sensor_noise=0.001)
    assert warned(quiet.assign(noise_sigma=0.01 + 0 * result.noise_sigma)) == {}
    assert list(warned(quiet.assign(noise_sigma=0.1 + 0 * result.noise_sigma))) == ["misfit"]


def test_only_twins_of_different_classes_are_too_alike(result):
    same = np.flatnonzero(result.endmember_class == "soil")[1]
    result["spectra"][same] = 0.5 * result["spectra"][1].values
    assert warned(result) == {}
    assert "“soil 1” and “soil 2”" in warned(without_classes(result))["alike"]
    result["spectra"][9] = 2 * result["spectra"][1].values
    assert "“soil” and “paint”" in warned(result)["alike"]


def test_confusion_within_the_library_is_a_warning(result):
    names = list(result["class"].values)
    table = np.eye(len(names))
    table[0, :2], table[2] = (0.6, 0.4), np.nan
    (remark,) = checks(with_confusion(result, table))
    assert f"40% of “{names[0]}” for “{names[1]}”" in remark.text and remark.level == Level.DOUBT


def test_more_unfit_bands_than_water_vapour_explains_are_a_warning(result):
    assert warned(result.assign_attrs(unfit_bands=[20, 21, 22])) == {}
    assert "10 of 30 bands" in warned(result.assign_attrs(unfit_bands=list(range(20, 30))))["unfit_bands"]


def test_python_is_warned_of_all_but_what_it_has_heard_and_no_map_is_read(result):
    result = with_cover(result, poor_fit=np.s_[:8]).assign_attrs(converged=False, suspicions=["Odd."])
    result = result.assign(
        {name: maps.variable.chunk(5) for name, maps in result.items() if "y" in maps.dims}
    )
    assert list(warned(result)) == ["input", "flagged", "convergence"]
    with dask.config.set(scheduler=lambda *args, **options: 1 / 0), pytest.warns(UserWarning) as heard:
        view.warn_about(view_of(result))
    assert [(item.category, item.filename) for item in heard] == [
        (ResultWarning, __file__),
        (ConvergenceWarning, __file__),
    ]


def test_a_crowded_library_that_misses_the_scene_is_no_identification():
    result = without_classes(make_result((6, 6), 60, materials=2, library_size=200, case=0)[0])
    names = [
        "Malachite 1",
        "Quartz 1",
        "Malachite 2",
        "Azurite 1",
        "Cuprite 1",
        *(f"m{i}x" for i in range(195)),
    ]
    spectra = result["spectra"].values
    spectra[2], spectra[3] = spectra[0], spectra[0] * (1 + 0.5 * np.cos(np.arange(60)))
    spectra[4] = 1.7 * spectra[0] - 0.7 * spectra[3]
    spectra[1] *= np.where(np.arange(60) % 3, 1, 0.2)  # Nothing else has its absorptions.
    rough = result.assign_coords(endmember=names).assign_attrs(typical_residual=0.002, sensor_noise=0.0)
    text = warned(rough)["unidentified"]
    assert "199 materials" in text and "Cuprite + Azurite for “Malachite”" in text and "Quartz" not in text
    assert "unidentified" not in warned(rough.assign_attrs(roughness=0.0))
    assert "unidentified" not in warned(rough.isel(endmember=slice(20)))


def test_misfit_is_the_usual_residual_less_the_sensor_noise(result):
    newer = with_cover(result).assign_attrs(format_version=3, sensor_noise=0.03, rmse=0.05, outlier_share=0)
    signal = np.sqrt(np.mean((result["mean_abundance"] @ result["spectra"]).values ** 2))
    assert misfit(newer) == pytest.approx(0.04 / signal, rel=1e-3)
    assert misfit(newer.assign_attrs(outlier_share=0.1)) is None
    assert misfit(newer.assign_attrs(rmse=9, typical_residual=0.05)) == misfit(newer)
