"""Robust hyperspectral unmixing whose answer does not depend on the tiling."""

from scene_unmix.version import __version__

__all__ = ["__version__"]
