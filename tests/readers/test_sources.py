"""A table of spectra as the scene."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import main
from scene_unmix.errors import InputError
from tests.series import BANDS, CENTRES, CLASSES, SPECTRA, make_series

LIBRARY = make_series(1, (1, 1))[1]
SHARES = np.random.default_rng(0).dirichlet(np.ones(3), 40)
VALUES = SHARES @ SPECTRA + np.random.default_rng(1).normal(0, 0.001, (40, 6))


@pytest.mark.parametrize("ids", [[f"plot {n}" for n in range(40)], list(range(1040, 1000, -1))])
@pytest.mark.parametrize("bands", [BANDS, CENTRES])
def test_each_id_gets_its_fractions(ids, bands):
    plots = pd.DataFrame(VALUES, pd.Index(ids, name="id"), bands).reset_index()
    table = su.fraction_table(su.unmix(plots, LIBRARY))
    assert table.index.tolist() == list(map(str, ids))
    np.testing.assert_allclose(table[CLASSES], SHARES, atol=0.05)


@pytest.mark.parametrize(
    ("columns", "ids"),
    [
        ({"class": "grass", "lon": 131.5, "green": SHARES[:3, 0], "plot_id": [7, 3, 5]}, ["7", "3", "5"]),
        ({"site": "north", "system:index": ["0_0", "1_0", "2_0"], ".geo": "{}"}, ["0_0", "1_0", "2_0"]),
        ({"site": ["a", "a", "b"]}, ["a", "a", "b"]),
        ({}, ["1", "2", "3"]),
    ],
)
def test_the_ids_are_found_among_other_columns(columns, ids):
    scene = su.open_scene(pd.DataFrame(VALUES[:3], columns=BANDS).assign(**columns))
    assert scene["id"].values.tolist() == ids
    np.testing.assert_allclose(scene[:, 0], VALUES[:3], rtol=1e-6)


def test_rows_are_no_neighbours():
    plots = pd.DataFrame(VALUES + np.random.default_rng(2).normal(0, 0.02, (40, 6)), columns=BANDS)
    plots.insert(0, "name", [f"p{n}" for n in range(40)])
    first = su.unmix(plots, LIBRARY)
    shuffled = su.fraction_table(su.unmix(plots.sample(frac=1, random_state=0), LIBRARY, like=first))
    np.testing.assert_allclose(
        shuffled.loc[plots["name"], CLASSES], su.fraction_table(first)[CLASSES], atol=1e-4
    )


def test_the_command_writes_them_with_the_ids_as_text(tmp_path):
    plots = pd.DataFrame(1e4 * VALUES[:4], pd.Index(["007", "=1+1", "lost", "é"], name="id"), BANDS)
    plots.loc["lost"] = np.nan
    plots.to_csv(tmp_path / "plots.csv")
    su.write_library(LIBRARY, tmp_path / "library.csv")
    files = [str(tmp_path / name) for name in ("plots.csv", "library.csv", "fractions.csv")]
    outcome = CliRunner().invoke(main, ["run", *files[:2], "-o", files[2], "--scene-scale", "10000"])
    assert outcome.exit_code == 0, outcome.output
    table = pd.read_csv(files[2], index_col="id", dtype={"id": str})
    assert table.index.tolist() == ["007", "'=1+1", "lost", "é"] and table["flags"]["lost"] == "no_data"
    np.testing.assert_allclose(table[CLASSES].iloc[[0, 1, 3]], SHARES[[0, 1, 3]], atol=0.05)


def test_a_scene_s_result_is_no_table():
    with pytest.raises(InputError, match="not the result for a table"):
        su.fraction_table(su.unmix(make_series(1, (4, 4))[0], LIBRARY))


def test_what_is_said_of_a_librarys_columns_is_not_said_of_a_scenes(caplog):
    table = pd.DataFrame(SPECTRA[[0, 1, 2, 0]], columns=BANDS).assign(
        id=list("abcd"), site=list("xxyy"), lat=52.5
    )
    su.open_library(table)
    assert {record.note.code for record in caplog.records} == {"not_bands", "unused_classes"}
    caplog.clear()
    assert "Not taken as bands: site, lat." in su.open_scene(table).notes and not caplog.records
