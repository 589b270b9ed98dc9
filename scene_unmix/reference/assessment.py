"""How good a map is, against a reference."""

from typing import Any

import numpy as np
import pandas as pd

from scene_unmix.io.results.opening import open_result
from scene_unmix.reference.comparison import Comparison, compare, has_own_plots

__all__ = ["assess", "has_own_plots", "scores"]


def assess(result: Any, reference: Any = None) -> pd.DataFrame:
    """Compare a result's cover with field plots or a finer map.

    Args:
        result: A result, or anything that `open_result` opens. A series is scored over all its dates.
        reference: A table, points or polygons, a finer raster, or a `Reference`. Without it, a result that
            was made with `reference=` gives its cross-validated scores.

    Returns:
        A row for each class that was measured: `plots`, `mae`, `rmse`, `bias` (found less true) and `r2`.
        Errors are fractions, so 0.05 is five points. `attrs["notes"]` says what was left out.
    """
    comparison = compare(open_result(result), reference)
    table = scores(comparison)
    table.attrs["notes"] = comparison.remarks.announce()
    return table


def scores(comparison: Comparison) -> pd.DataFrame:
    true = pd.DataFrame(comparison.true, columns=pd.Index(comparison.names, name="class"))
    error = comparison.found - true
    squares, spread = (error**2).mean(), true.var(ddof=0)
    table = {
        "plots": error.count(),
        "mae": error.abs().mean(),
        "rmse": np.sqrt(squares),
        "bias": error.mean(),
        "r2": 1 - squares / spread.where(spread > 1e-12),
    }
    return pd.DataFrame(table).query("plots > 0")
