"""Pictures of a result, one call each.

Each takes a result (a dataset, or the path of one) and returns a Matplotlib figure. `figure=` names a
figure or subfigure to draw in; without it, pyplot makes a new one. Of a series, all but
`through_time` and `dates` draw the clearest date.
"""

from scene_unmix.view.plots.cover import (
    abundances,
    agreement,
    dates,
    dominant,
    flags,
    fractions,
    residuals,
    shade,
    through_time,
    true_colour,
)
from scene_unmix.view.plots.fit import band, convergence, noise, pixel, spectra, stripes

__all__ = [
    "abundances",
    "agreement",
    "band",
    "convergence",
    "dates",
    "dominant",
    "flags",
    "fractions",
    "noise",
    "pixel",
    "residuals",
    "shade",
    "spectra",
    "stripes",
    "through_time",
    "true_colour",
]
