"""Scenes of several dates, and tables of spectra that stand for a scene."""
