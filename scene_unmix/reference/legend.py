"""Which of a reference's columns, labels, codes or bands stand for which class, and on what scale."""

import difflib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from scene_unmix.core.notes import Notes
from scene_unmix.core.text import count_of, listing
from scene_unmix.errors import InputError
from scene_unmix.readers.tables.terms import IDENTIFIER, choose_classes, is_total
from scene_unmix.reference.source import Reference
from scene_unmix.reference.table import ROLES, Table

IGNORED = -1
_SLACK = 0.05  # by which a plot's rounded fractions may miss a sum of 1
_PERCENT_FROM = 1.5
_SHAPEFILE_TITLE = 10  # letters
_AMOUNT = re.compile(
    r"(?<![^\W_])(cover(age)?|fractions?|frac|percent(age)?|pct|share|proportion)(?![^\W_])|%"
)
_PLOT = re.compile(
    r"(plot|site|point|sample|transect|station|quadrat)s?([ _]?(no|nr|number))?\.?|no\.?|index"
)


def spelling(name: Any) -> str:
    """The same for names that differ in case, blanks or punctuation, and for 3 and 3.0."""
    text = str(name).casefold().strip()
    is_number = re.fullmatch(r"-?[\d.]+", text)
    return re.sub(r"\.0+$", "", text) if is_number else re.sub(r"[\W_]+", "", text) or text


class Legend:
    """From the reference's names to positions among the result's classes."""

    def __init__(self, names: list[str], reference: Reference) -> None:
        self.names, self._exact = names, {name: position for position, name in enumerate(names)}
        self._spelled = {spelling(name): position for name, position in self._exact.items()}
        self._given = {spelling(name): IGNORED for name in _each(reference.ignore)}
        for name, theirs in reference.classes.items():
            if (position := self._own(name)) is None:
                raise InputError(
                    f"classes= names '{name}', but the result's classes are {listing(names, 12)}"
                )
            self._given |= dict.fromkeys(map(spelling, _each(theirs)), position)

    def find(self, name: Any) -> int | None:
        return self._given.get(spelling(name), self._own(name))

    def _own(self, name: Any) -> int | None:
        return self._exact.get(name, self._spelled.get(spelling(name)))

    def find_title(self, title: str) -> int | None:
        """Also `Soil cover (%)`, and what a shapefile has left of a long name."""
        for name in title, _AMOUNT.sub("", title.casefold()):
            if (position := self.find(name)) is not None:
                return position
        cut = [at for at, name in enumerate(self.names) if name[:_SHAPEFILE_TITLE].lower() == title.lower()]
        return cut[0] if len(cut) == 1 else None

    def resembles(self, name: str) -> str | None:
        close = difflib.get_close_matches(spelling(name), map(spelling, self.names), 1, 0.8)
        return self.names[self._spelled[close[0]]] if close else None

    def unmatched(self, names: list[str], noun: str) -> InputError:
        ours, theirs = self.resembles(names[0]) or "CLASS", names[0]
        return InputError(
            f"no class of the result ({listing(self.names, 12)}) matches its {noun}{'s' * (len(names) > 1)} "
            f"{listing(names, 12)}: say what each stands for, as in --reference-class '{ours}={theirs}', "
            f"or leave it out with --reference-ignore. In Python, Reference(source, "
            f"classes={{{ours!r}: [{theirs!r}]}}) or ignore=[{theirs!r}]"
        )

    def gathered(self, values: np.ndarray, positions: list[int]) -> np.ndarray:
        """(plot, class) from columns. Those of one class add up, and a class that has none is NaN."""
        cover = np.full((len(values), len(self.names)), np.nan)
        for position in set(positions):
            cover[:, position] = values[:, np.equal(positions, position)].sum(axis=1)
        return cover


def _each(value: Any) -> Iterable[Any]:
    return value if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def cover_in(
    table: Table, places: np.ndarray, legend: Legend, class_column: str | None, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """The plots' cover (plot, class), and the row of the table at which each plot starts."""
    roles = {table.title(role) for role in ROLES}
    found = {title: legend.find_title(title) for title in table.text if title not in roles}
    titles = {title: at for title, at in found.items() if at is not None and at != IGNORED}
    others = [title for title, position in found.items() if position is None]
    if class_column is None and titles:
        values = np.column_stack([table.column(title) for title in titles])
        whole = whole_of(values, list(titles))
        _refuse_other_classes(table, others, values, whole, legend, notes)
        values = checked(values / whole, list(titles), table.text.index, notes)
        return legend.gathered(values, list(titles.values())), np.arange(len(values))
    return _by_label(table, places, others, _label_column(table, others, legend, class_column), legend, notes)


def whole_of(values: np.ndarray, titles: list[str]) -> float:
    """100 for percent, and 1 for fractions."""
    highest = np.nanmax(values, initial=0)
    says_percent = any(re.search(r"%|percent|pct", title, re.IGNORECASE) for title in titles)
    adds_to_one = values.shape[1] > 1 and np.allclose(np.nansum(values, axis=1), 1, atol=_SLACK)
    return 100 if highest > _PERCENT_FROM or (says_percent and highest >= 1 and not adds_to_one) else 1


def checked(values: np.ndarray, titles: list[str], rows: Any, notes: Notes) -> np.ndarray:
    """Fractions (plot, column) that can be cover. Blanks are 0 where the other cells show that they are."""
    for plot, column in np.argwhere((values < -_SLACK / 10) | (values > 1 + _SLACK))[:1]:
        where = "" if rows is None else f" in row {rows[plot]}"
        raise InputError(
            f"{titles[column]} is {100 * values[plot, column]:g}%{where}: give fractions from 0 to 1 or "
            "percent from 0 to 100 throughout, and no value where nothing was measured"
        )
    values, sums = values.clip(0, 1), np.nansum(values, axis=1)
    all_whole = (np.isclose(sums, 1, _SLACK) | np.isclose(sums, 0.01, _SLACK)).all()
    if all_whole and (sums > 0.5).any() and ((sums > 0) & (sums <= (1 + _SLACK) / 100)).any():
        raise InputError("some plots are in percent and others in fractions: give them all in one way")
    measured = np.isfinite(values).any(axis=1)
    if (sums[measured] >= 1 - _SLACK).all():
        values[np.isnan(values) & measured[:, None] & np.isfinite(values).any(axis=0)] = 0
    if over := int((sums > 1 + _SLACK).sum()):
        values /= np.maximum(sums, 1)[:, None]
        notes.doubt(
            "over_full",
            f"The cover of {count_of(over)} adds up to as much as {sums.max():.0%}, and is scaled to 100%. "
            "A sensor sees only the top layer, so leave out what grows beneath it.",
        )
    return values


def _refuse_other_classes(
    table: Table, titles: list[str], values: np.ndarray, whole: float, legend: Legend, notes: Notes
) -> None:
    """A column is taken for a class if its title nearly is one, or if it fits into what plots have left."""
    room = whole * (1 + _SLACK) - np.nansum(values, axis=1)
    titles = [title for title in titles if table.is_numeric(title) and not is_total(title)]
    titles = [name for name in titles if not (IDENTIFIER.fullmatch(name) or _PLOT.fullmatch(name.lower()))]

    def fits(title: str) -> bool:
        column = table.numbers[title].fillna(0).to_numpy()
        return bool(column.max() > whole * _SLACK and ((column >= 0) & (column <= room)).all())

    if strays := [title for title in titles if fits(title) or legend.resembles(title)]:
        raise legend.unmatched(strays, "column")
    if titles:
        notes.info("unused_columns", f"These columns of the reference are not used: {listing(titles, 12)}.")


def _label_column(table: Table, titles: list[str], legend: Legend, wanted: str | None) -> str:
    own = {title: [title] for title in (list(table.text) if wanted else titles)}
    if wanted is None and titles:
        known = {title: table.text[title].map(legend.find).count() for title in titles}
        if max(known.values()) > len(table.text) / 2:
            return max(known, key=known.__getitem__)
    named = choose_classes(own, wanted, "--reference-column")
    if named is None and not titles:
        raise InputError(f"it has no cover: add columns for classes ({listing(legend.names, 12)})")
    if named is None:
        raise legend.unmatched([title for title in titles if table.is_numeric(title)] or titles, "column")
    return named[0]


def _by_label(
    table: Table, places: np.ndarray, others: list[str], title: str, legend: Legend, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """Each row is a plot of one class or, with a column of cover, one class of the plot at its place."""
    labels = table.text[title]
    found = {label: legend.find(label) if label else IGNORED for label in labels.unique()}
    if strays := [label for label, position in found.items() if position is None]:
        raise legend.unmatched(strays, "label")
    positions, rows = labels.map(found).to_numpy(int), np.arange(len(labels))
    amounts = [other for other in others if other != title and _AMOUNT.search(other.casefold())]
    amounts = [other for other in amounts if table.is_numeric(other)]
    if not amounts:
        pure = positions[:, None] == np.arange(len(legend.names))
        return np.where(positions[:, None] == IGNORED, np.nan, pure), rows
    visits = pd.DataFrame(places).assign(date=table.text.get(table.title("date"), pd.Series(rows * 0)).values)
    plot = visits.groupby(list(visits), sort=False, dropna=False).ngroup().to_numpy()
    amount = pd.Series(table.column(amounts[0]))[positions != IGNORED]
    sums = amount.groupby([plot[amount.index], positions[amount.index]]).sum(min_count=1).unstack()
    values = sums.reindex(index=range(plot.max() + 1), columns=range(len(legend.names))).to_numpy(float)
    first = np.unique(plot, return_index=True)[1]
    return checked(values / whole_of(values, amounts), legend.names, labels.index[first], notes), first
