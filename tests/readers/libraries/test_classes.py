import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import scene_unmix as su
from scene_unmix.cli import main
from scene_unmix.errors import InputError
from scene_unmix.readers.libraries.library import class_of

NAMES = ["Alunite GDS84 Na03", "Alunite HS295.3B", "Calcite WS272", "Calcite CO2004", "Talc WS659"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("Alunite GDS82 Na82   BECKb AREF", "Alunite"),
        ("s07_AV95_Alunite_GDS84_Na03_BECKa_AREF", "Alunite"),
        ("Kaolinite Al2Si2O5(OH)4", "Kaolinite"),
        ("Europium_Oxide GDS33", "Europium_Oxide"),
        ("Alun.33+Kaol.33+Musc.33 AMX2", "Alun.33+Kaol.33+Musc.33"),
        ("Lodgepole-Pine YNP-LP1-D", "Lodgepole-Pine"),
        ("Quartz, smoky", "Quartz"),
        ("soil_12", "soil"),
        ("Alunite_NH4+Jaro NMNH145596A", "Alunite_NH4+Jaro"),
        ("2-6-Diaminopurine 247847", "2-6-Diaminopurine"),
        ("soil3", "soil"),
        ("H2O-Ice GDS136", "H2O-Ice"),
    ],
)
def test_the_class_in_a_name(name, expected):
    assert class_of(name) == expected


def table(path, **columns):
    values = np.random.default_rng(0).uniform(0.1, 0.6, (5, 4)).round(4)
    pd.DataFrame(columns).join(pd.DataFrame(values, columns=[400, 500, 600, 700])).to_csv(path, index=False)
    return path


def test_grouping_by_name_is_suggested_until_it_is_done(tmp_path, caplog):
    path = table(tmp_path / "a.csv", name=NAMES)
    grouped = su.open_library(path, class_from="name")
    assert list(grouped["class"]) == ["Alunite", "Alunite", "Calcite", "Calcite", "Talc"]
    su.open_library(path, names="Alunite*")
    assert not caplog.text
    assert su.open_library(su.open_library(path), class_from="name").equals(grouped)
    assert [record.note.code for record in caplog.records] == ["group_by_name"]
    shown = CliRunner().invoke(main, ["inspect", str(path), "--class-from", "name", "--class", "calcite"])
    assert "Calcite (2)" in shown.output


def test_grouping_by_name_needs_names():
    with pytest.raises(InputError, match="no names"):
        su.open_library(np.ones((3, 5)), class_from="name")
    with pytest.raises(InputError, match="can only be 'name'"):
        su.open_library(np.ones((3, 5)), class_from="mineral")


def test_classes_that_differ_in_case_are_one(tmp_path):
    path = table(
        tmp_path / "a.csv", name=list("abcde"), type=["Tree", "tree", "tree", "dry  soil", "dry soil"]
    )
    library = su.open_library(path)
    assert list(library["class"]) == ["tree"] * 3 + ["dry  soil"] * 2
    assert "'tree' and 'Tree'" in library.notes[0]
