import numpy as np

from scene_unmix.result.source import view_of
from scene_unmix.view.summary import summarise_run
from tests.view.results import make_result, with_cover, without_classes


def said(result, **attrs):
    return dict(summarise_run(view_of(result.assign_attrs({"rmse": 0.02, "rounds": 3} | attrs)), []))


def test_the_largest_are_listed_first_and_a_rare_but_strong_one_takes_no_place_of_theirs():
    maps = np.full((14, 6, 6), 0.01) * np.arange(1, 15)[:, None, None]
    maps[0, 0, 0] = 0.9
    result = with_cover(without_classes(make_result((6, 6), abundance=maps, library_size=14, case=0)[0]))
    names = [line.split("  ")[0] for line in said(result)["Cover"].splitlines()[1:12]]
    assert names == [*result["endmember"].values[:3:-1], "4 others"]


def test_the_fit_names_no_rounds_or_noise_that_there_were_not_nor_more_noise_than_residual():
    result = with_cover(make_result((6, 6))[0])
    for attrs, line in (
        ({"sensor_noise": 0.01}, "residual RMSE 0.02, sensor noise 0.01; converged in 3 rounds"),
        ({"sensor_noise": 0.0, "rounds": 0}, "residual RMSE 0.02"),
        ({"sensor_noise": 0.021, "rounds": 0}, "residual RMSE 0.02, no more than the sensor noise"),
    ):
        assert said(result, **attrs)["Fit"].splitlines()[0] == line
