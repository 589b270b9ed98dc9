"""The reflectance of deep water, from what it absorbs and what it scatters back.

Below the surface, rrs = (0.089 + 0.1245 u) u with u = bb / (a + bb); above it, Rrs = 0.52 rrs / (1 - 1.7 rrs)
(Lee, Carder and Arnone 2002). Reflectance is pi Rrs, plus the light that the surface mirrors.
"""

import numpy as np

# fmt: off
# Absorption of pure water in 1/m by nm, rounded: Pope and Fry 1997 up to 700 nm, PROSPECT-D's table beyond.
_PURE_WATER = {
    400: 0.0066, 420: 0.0045, 450: 0.0092, 480: 0.013, 500: 0.020, 520: 0.041, 550: 0.057, 580: 0.090,
    600: 0.22, 610: 0.26, 650: 0.34, 680: 0.47, 700: 0.62, 720: 1.1, 740: 2.5, 760: 2.8, 780: 2.7, 800: 2.3,
    820: 2.3, 840: 4.0, 900: 6.4, 940: 18, 980: 48, 1070: 14, 1120: 25, 1160: 120, 1300: 130, 1450: 3100,
    1650: 570, 1940: 13000, 2200: 1800, 2450: 6800,
}
# Absorption of 1 mg/m3 of chlorophyll in plankton, likewise: Bricaud and others 1998.
_CHLOROPHYLL = {
    400: 0.024, 440: 0.038, 490: 0.025, 520: 0.013, 570: 0.005, 650: 0.008, 670: 0.017, 680: 0.016,
    700: 0.0025, 720: 0.0,
}
# fmt: on
# Chlorophyll in mg/m3, the absorption of dissolved matter and silt at 440 nm, and the particles'
# backscattering at 550 nm, both in 1/m. They are round figures that span ordinary waters.
KINDS = {
    "clear": (0.3, 0.03, 0.003),
    "lake": (5.0, 0.7, 0.03),
    "peaty": (2.0, 6.0, 0.01),
    "algal": (60.0, 1.5, 0.2),
    "silty": (5.0, 2.5, 0.4),
    "muddy": (5.0, 12.0, 2.5),
}
_MIRRORED = 0.01  # sky and sun on a rippled surface: half of the 2% that flat water mirrors straight up


def water_reflectance(nm: np.ndarray, chlorophyll: float, yellow: float, particles: float) -> np.ndarray:
    absorbed = (
        np.exp(np.interp(nm, list(_PURE_WATER), np.log(list(_PURE_WATER.values()))))
        + chlorophyll * np.interp(nm, list(_CHLOROPHYLL), list(_CHLOROPHYLL.values()))
        + yellow * np.exp(-0.014 * (nm - 440))
    )
    scattered = 0.00144 * (nm / 500) ** -4.32 + particles * 550 / nm  # by the water itself, and by particles
    share = scattered / (absorbed + scattered)
    below = (0.089 + 0.1245 * share) * share
    return np.pi * 0.52 * below / (1 - 1.7 * below) + _MIRRORED
