"""Every CSV file spells a name alike, and a spreadsheet runs none."""

import csv

import numpy as np
import pandas as pd
import pytest

import scene_unmix as su
from scene_unmix.writers.tables import write_table
from tests.reference.made import random_cover, result_of

NAMES = ["10", "total", "2 roads", "a;=cmd", 'b "c", d', "土", "=cmd", "-1+1"]
WRITTEN = [*NAMES[:-2], "'=cmd", "'-1+1"]
COVER = random_cover((4, 5), weights=np.ones(len(NAMES)))
RESULT = result_of(COVER, classes=NAMES)


def rows_of(path):
    text = path.read_text("utf-8")
    assert text[0] == "\ufeff" and '"a;=cmd"' in text
    return list(csv.reader(text[1:].splitlines()))


def test_the_tables_of_export_and_areas_join(tmp_path):
    write_table(su.areas(RESULT), tmp_path / "areas.csv", False)
    for path in su.export(RESULT, tmp_path / "export.csv").path, tmp_path / "areas.csv":
        assert [row[0] for row in rows_of(path)] == ["class", *WRITTEN]
        assert [float(row[1]) for row in rows_of(path)[1:]] == pytest.approx(COVER.mean((1, 2)), abs=1e-6)


def test_classes_are_spelt_alike_as_titles_and_read_back(tmp_path):
    su.sample(RESULT, 5, output=tmp_path / "visit.csv")
    assert rows_of(tmp_path / "visit.csv")[0][-len(NAMES) :] == WRITTEN
    plots = pd.read_csv(tmp_path / "visit.csv")
    plots[WRITTEN] = COVER[:, plots["row"], plots["col"]].T
    plots.to_csv(tmp_path / "visited.csv", index=False)
    assert su.assess(RESULT, tmp_path / "visited.csv").index.tolist() == NAMES

    table = RESULT.isel(x=[0]).assign_coords(id=("y", ["1", "(2)", "@3", "e;f"]))
    table = table.assign(shade=table["flags"] * 0.0, residual_rmse=table["flags"] * 0.0)
    titles, *rows = rows_of(su.export(table, tmp_path / "fractions.csv").path)
    assert titles[1 : len(NAMES) + 1] == WRITTEN and [row[0] for row in rows] == ["1", "(2)", "'@3", "e;f"]


def test_numbers_dates_and_blanks_are_as_pandas_writes_them(tmp_path):
    columns = {"zone": [-1, 2], "time": pd.to_datetime(["2023-04-01"] * 2), "bias": [-1 / 3, np.nan]}
    table = pd.DataFrame(columns | {"note": ["a, b", None]})
    write_table(table, tmp_path / "a.csv", False)
    assert (tmp_path / "a.csv").read_bytes() == table.to_csv(index=False).encode()
