import html
import re

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from scene_unmix.cli import main
from scene_unmix.errors import OutputExistsError
from scene_unmix.result.view import Result
from scene_unmix.view.report import write_report
from scene_unmix.view.report.pictures import choose_examples
from tests.view.results import (
    UTM,
    classes_only,
    make_result,
    quarters,
    with_confusion,
    with_cover,
    without_classes,
    without_data,
)

pytestmark = pytest.mark.filterwarnings("error", "ignore:Consolidated metadata", "ignore:The data type")


def text_of(result, tmp_path, **options):
    return write_report(result, tmp_path / "report.html", **options).read_text("utf-8")


def cells(text):
    rows = (re.findall("<td.*?>(.*?)</td>", row, re.S) for row in re.findall("<tr.*?</tr>", text, re.S))
    return [[cell for cell in row if cell and "<i" not in cell] for row in rows]


def test_the_page_stands_alone_and_keeps_names_as_text(tmp_path, undrawn):
    result, scene = make_result(transform=UTM, materials=7)
    names = ["</script><u>alert(1)", '"><img src=x>', "{{ 7 * 7 }} $^$", "水 & 土", *"abcdef"]
    result = with_cover(without_classes(result)).assign_coords(endmember=names)
    result = result.assign_attrs(notes=["<u>note"], suspicions=["<u>odd"], scene_source="/gone/<u>.tif")
    text = text_of(result, tmp_path, scene=scene)
    assert not re.search("<u>|<img src=x", text) and text.count("</script>") == 2
    assert all(name in html.unescape(text) for name in names[:4])
    links = re.findall(r'(?:src|href)="([^"]{1,22})', text)
    assert links.count("data:image/png;base64,") == 12
    assert all(link.startswith(("data:", "#")) for link in links)


def test_the_page_leads_with_cover_and_says_what_the_checks_say(tmp_path, undrawn):
    result = with_cover(quarters(), too_bright=np.s_[:2, :8])
    table = np.eye(result.sizes["class"])
    plants, soil = (list(result["class"].values).index(name) for name in ("vegetation", "soil"))
    table[plants], table[soil, [plants, soil]] = np.nan, (0.3, 0.7)
    text = text_of(with_confusion(result, table), tmp_path, colours={"soil": "#123456"})
    assert cells(text)[1:6] == [
        ["soil", "75.0%", "48.0%", "43,235 m²"],
        ["vegetation", "25.0%", "16.0%", "14,412 m²"],
        ["Flagged", "16.0%", "14,412 m²"],
        ["No data", "20.0%", "18,014 m²"],
        ["Scene", "100.0%", "90,072 m²"],
    ]
    assert cells(text)[7:9] == [["soil", "70%", "30%"], ["vegetation", "not known: it has too few spectra"]]
    for words in (
        "background: #123456",
        "4.2% of the values",
        "16 too bright",
        "Some pixels are not to be trusted",
    ):
        assert words in text


def test_the_worst_example_is_a_patch_and_not_a_lone_pixel():
    result, _ = make_result((80, 80))
    result["residual_rmse"][40:43, 60:63], result["residual_rmse"][5, 5] = 0.3, 0.9
    assert choose_examples(Result(result)).worst == (41, 61)


def no_data():
    result = without_data(make_result()[0], xr.DataArray(True))
    return result.assign(
        mean_abundance=result.mean_abundance * np.nan, peak_abundance=result.peak_abundance * 0
    )


def noiseless():
    result = classes_only(with_cover(quarters())).isel(round=slice(0))
    result = result.assign({name: 0 * result[name] for name in ("noise_sigma", "stripe", "outlier_fraction")})
    return result.assign_attrs(rounds=0, sensor_noise=0.0, outlier_share=0.0, typical_residual=0.001)


def bare():
    result = make_result((5, 1), bands=1, case=0)[0]
    result.attrs = dict(list(result.attrs.items())[:4])
    return result.drop_vars(["wavelength", "class_abundance", "class", "endmember_class"]).drop_dims("round")


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (no_data, "No pixel has data"),
        (bare, "no wavelengths"),
        (noiseless, "cannot be told from these data"),
        (lambda: make_result((1, 40), transform=UTM)[0], "scene is not available"),
        (lambda: make_result(abundance=np.zeros((1, 24, 30)))[0], "No material was found"),
        (lambda: without_classes(make_result((6, 6), materials=45, library_size=1000)[0]), "5 others"),
        (lambda: with_cover(make_result()[0], too_dark=np.s_[:]), "Most pixels are not to be trusted"),
    ],
)
def test_unusual_results_are_reported(tmp_path, undrawn, build, expected):
    assert expected in write_report(build(), tmp_path / "report.html").read_text("utf-8")


def test_only_a_report_is_replaced_unasked(tmp_path):
    result, path = no_data(), tmp_path / "notes.html"
    path.write_text("mine")
    for target in (path, tmp_path):
        with pytest.raises(OutputExistsError):
            write_report(result, target)
    assert path.read_text() == "mine"
    write_report(result, path, overwrite=True)
    assert "Not a scene" in write_report(result.assign_attrs(scene_source="Not a scene"), path).read_text(
        "utf-8"
    )


def test_the_command_writes_beside_the_result(tmp_path, undrawn):
    result, scene = make_result()
    result.to_zarr(tmp_path / "out.zarr")
    scene.to_dataset(name="reflectance").to_zarr(tmp_path / "scene.zarr")
    run = CliRunner().invoke(
        main, ["report", str(tmp_path / "out.zarr"), "--scene", str(tmp_path / "scene.zarr")]
    )
    assert run.exit_code == 0, run.output
    assert "not available" not in (tmp_path / "out.html").read_text("utf-8")


def test_a_reference_adds_its_scores_and_their_plot(tmp_path, undrawn):
    with_cover(quarters()).to_zarr(tmp_path / "out.zarr")
    (tmp_path / "plots.csv").write_text("row,col,soil\n0,0,0.7\n3,3,0.9\n5,9,0.5\n")
    run = CliRunner().invoke(
        main, ["report", str(tmp_path / "out.zarr"), "--reference", str(tmp_path / "plots.csv")]
    )
    assert run.exit_code == 0, run.output
    text = (tmp_path / "out.html").read_text("utf-8")
    assert ["soil", "2", "10.0", "11.2", "-5.0", "-0.25"] in cells(text)
    assert 'class="agreement"' in text and "on no data" in text
