"""Tiles, workers, the round loop and the output store."""
