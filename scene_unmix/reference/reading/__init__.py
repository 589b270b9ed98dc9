"""One reader for every kind of reference. Start at `plots.py`."""
