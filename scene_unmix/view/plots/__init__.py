"""Pictures of a result, one call each.

Each takes a result (a dataset, or the path of one) and returns a Matplotlib figure. `figure=` names a
figure or subfigure to draw in; without it, pyplot makes a new one. Of a series, all but
`through_time` and `dates` draw the clearest date.
"""

from scene_unmix.view.plots.agreement import agreement
from scene_unmix.view.plots.cleaning import band, pixel, stripes
from scene_unmix.view.plots.cover import flags, fractions, shade, true_colour
from scene_unmix.view.plots.curves import convergence, noise, spectra
from scene_unmix.view.plots.maps import abundances, dominant, residuals
from scene_unmix.view.plots.series import dates, through_time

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
