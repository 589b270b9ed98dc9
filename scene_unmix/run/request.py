"""Where a run's correction comes from: plots, which are checked before the work, or an earlier result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from scene_unmix.core.notes import Notes
from scene_unmix.errors import InputError
from scene_unmix.geo.grid import Grid
from scene_unmix.readers.scenes.reader import digest, window_reader
from scene_unmix.reference.calibration import calibrate
from scene_unmix.reference.correction import Record, record_of
from scene_unmix.reference.plots import Plots, read_plots
from scene_unmix.reference.source import as_reference
from scene_unmix.result.view import Result, times_of

_MUCH_UNLIKE = 0.25  # of the scene
Scenes = Sequence[xr.DataArray | None]  # one for each date of the result; None for those not at hand


@dataclass(frozen=True)
class Correcting:
    identity: str  # equal for runs that correct alike
    source: str = ""
    plots: Plots | None = None
    carried: Record | None = None

    def record(self, result: xr.Dataset, scenes: Scenes) -> Record:
        """`result` is uncorrected."""
        if self.plots is None:
            assert self.carried
            return self.carried
        readers = [None if scene is None else window_reader(scene) for scene in scenes]
        record, notes = calibrate(self.plots, self.identity, Result(result), readers)
        notes.announce()
        return record

    def attributes(self, record: Record, result: xr.Dataset, sums: np.ndarray) -> dict[str, Any]:
        """`sums` are those of each date's corrected tiles."""
        notes, unlike = Notes(), sums[:, -2].sum() / max(sums[:, -1].sum(), 1)
        if not self.source:
            notes.info("carried", "The cover is corrected as in the result in like=; how well, is not known.")
        if unlike >= 0.01 and record.correction.share:
            (notes.doubt if unlike > _MUCH_UNLIKE else notes.info)(
                "unlike_plots",
                f"About {unlike:.0%} of the pixels are unlike any plot, and are hardly corrected. "
                "Plots on that ground would correct them too.",
            )
        notes.announce()
        texts = [*result.attrs.get("notes", ()), *record.notes * bool(self.source), *notes.texts]
        source = {"reference_source": self.source} if self.source else {}
        return {"correction": record.to_json(), "notes": texts} | source


def request_correction(
    reference: Any,
    like: xr.Dataset | None,
    scene: xr.DataArray,
    times: np.ndarray | None,
    library: xr.DataArray,
    storage: Mapping[str, Any] | None,
    learnt: bool = False,
) -> tuple[Correcting | None, xr.DataArray]:
    """Also returns the library, in which each spectrum has become a class if it had none.

    `times` are those of a series. If its store has `learnt` from these plots already, they are not read.
    """
    carried = None if like is None else record_of(Result(like))
    if reference is None and carried is None:
        return None, library
    if "class" not in library.coords:
        library = library.assign_coords({"class": ("endmember", library["endmember"].values)})
    names = list(dict.fromkeys(map(str, library["class"].values)))
    given = None if reference is None else as_reference(reference, storage)
    identity = given and given.identity()
    if carried and identity in (
        None,
        carried.reference,
    ):  # The same plots again, as in a batch with --like-first
        if carried.classes != names:
            raise InputError("The result in like= (--like) was corrected for other classes: use its library")
        return Correcting(f"like {digest(carried.to_json())[:12]}", carried=carried), library
    assert given and identity
    if learnt:
        return Correcting(identity, given.name), library
    times = times_of(scene, scene.attrs.get("acquired")) if times is None else times
    plots = read_plots(given, Grid.of(scene), names, times)
    plots.notes.announce()
    return Correcting(identity, given.name, plots), library
