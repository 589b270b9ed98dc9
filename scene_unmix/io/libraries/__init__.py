"""One reader for each kind of spectral library. `scene_unmix.io.library` chooses among them."""
