"""Plots that lie together are less evidence than as many scattered ones."""

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial import KDTree

# Of the usual distance from a pixel to its nearest plot. One in six random plots has a neighbour so near.
_TOGETHER = 0.5


def _reach(places: np.ndarray, mapped: np.ndarray) -> float:
    return _TOGETHER * float(np.median(KDTree(places).query(mapped)[0])) if len(mapped) else 0.0


def site_numbers(places: np.ndarray, mapped: np.ndarray) -> np.ndarray:
    """Equal for plots that lie far nearer to each other than the `mapped` places do to any plot."""
    if len(places) < 2:
        return np.zeros(len(places), int)
    return fcluster(linkage(places, "average"), _reach(places, mapped), "distance") - 1


def halves(places: np.ndarray) -> np.ndarray:
    """0 and 1 for the two sides of one site."""
    along = places[:, np.ptp(places, axis=0).argmax()]
    return 2 * np.argsort(np.argsort(along, kind="stable")) // len(along)


def are_clustered(places: np.ndarray, mapped: np.ndarray) -> bool:
    """Whether most plots lie together with another, as a random sample's do not."""
    return bool(np.mean(KDTree(places).query(places, 2)[0][:, 1] <= _reach(places, mapped)) > 2 / 3)
