"""Pictures of a result, one call each.

Each takes a result (a dataset, or the path of one) and returns a Matplotlib figure. `figure=` names a
figure or subfigure to draw in; without it, pyplot makes a new one. Of a series, all but
`through_time` and `dates` draw the clearest date.
"""

from scene_unmix.view.plots.cover import abundances, dominant, flags, fractions, shade, true_colour
from scene_unmix.view.plots.fit import agreement, band, convergence, noise, pixel, residuals, spectra, stripes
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
