"""Any spectral library as the same labelled array.

The names of the ready libraries stand here, so that `--help` needs no heavy import.
"""

PREFIX = "builtin:"
CLASSES = {"rangeland": ("green", "dry", "bare"), "land": ("green", "dry", "bare", "built", "water")}


def is_builtin(source: object) -> bool:
    return isinstance(source, str) and source.startswith(PREFIX)


def choices() -> str:
    return " and ".join(f"{PREFIX}{name} ({', '.join(classes)})" for name, classes in CLASSES.items())


NO_LIBRARY = f"Name a library: a file of spectra, or one of {choices()}. `scene-unmix extract` makes one."
