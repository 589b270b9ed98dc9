"""Which reader a file or folder needs."""

from scene_unmix.io.libraries.cells import read_text
from scene_unmix.io.libraries.delimited import read_delimited
from scene_unmix.io.libraries.spectra import Hints, Spectra
from scene_unmix.io.paths import Location


def read_path(path: Location, hints: Hints) -> Spectra:
    return read_delimited(read_text(path, hints.encoding), hints)
