from itertools import combinations

import numpy as np
import pytest

from scene_unmix.errors import InputError
from scene_unmix.result.colours import colours_for, rgb
from tests.result.views import cover_of
from tests.view.results import make_result, quarters, with_cover, without_classes

pytestmark = pytest.mark.filterwarnings("error")


def table(result):
    cover = cover_of(result)
    return [(area.name, cover.area_text(area.extent)) for area in cover.areas()]


def test_areas_add_up_to_the_scene_whatever_the_light_and_count_flagged_pixels_apart():
    result = with_cover(quarters(), too_bright=np.s_[:2, :8], poor_fit=np.s_[1:3, :8])
    assert table(result) == [
        ("soil", "37,830 m²"),
        ("vegetation", "12,610 m²"),
        ("Flagged", "21,617 m²"),
        ("No data", "18,014 m²"),
    ]
    assert cover_of(result).reasons == {"poor_fit": 16, "too_bright": 16}


def test_a_result_that_was_cut_is_measured_again():
    result = with_cover(quarters(None), too_bright=np.s_[:2, :8]).isel(y=slice(1, 6), x=slice(5, 9))
    assert [(area.name, round(area.pixels, 3)) for area in cover_of(result).areas()] == [
        ("soil", 9),
        ("vegetation", 3),
        ("Flagged", 3),
        ("No data", 5),
    ]


def test_a_result_of_format_1_is_measured_from_its_maps():
    assert table(quarters()) == [("soil", "54,043 m²"), ("vegetation", "18,014 m²"), ("No data", "18,014 m²")]
    plain = without_classes(quarters())
    plain["abundance"][:, :5, :8] = 0
    assert table(plain)[:3] == [
        ("soil 1", "27,022 m²"),
        ("vegetation 1", "9,007 m²"),
        ("No material", "36,029 m²"),
    ]


def test_those_not_chosen_share_a_row():
    cover = cover_of(make_result()[0])
    areas = cover.areas(cover.ranked[:1])
    assert areas[1].name == "3 others" and sum(area.pixels for area in areas) == pytest.approx(24 * 30)


def test_common_names_get_their_customary_colours():
    colours = colours_for(["Water", "green_vegetation 2", "impervious", "dry grass", "SOIL"])
    water, plants, built, straw, soil = map(rgb, colours.values())
    assert [np.argmax(colour) for colour in (water, plants, built)] == [2, 1, 0]
    assert straw[0] > straw[1] > straw[2] and soil[0] > soil[1] > soil[2]


def test_colours_are_distinct_and_can_be_chosen():
    names = ["tree", "forest", "grass", "lawn", "roof", "urban", *"abcdef"]
    colours = colours_for(names, {"Tree": "navy", "a": "00FF00"})
    assert (colours["tree"], colours["a"]) == ("#000080", "#00ff00")
    assert (
        min(np.linalg.norm(np.subtract(rgb(a), rgb(b))) for a, b in combinations(colours.values(), 2)) >= 60
    )
    for chosen, words in ({"sea": "red"}, "no 'sea'"), ({"a": "reddish"}, "not a colour"):
        with pytest.raises(InputError, match=words):
            colours_for(names, chosen)
