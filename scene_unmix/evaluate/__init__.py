"""Metrics, synthetic scenes, plots and the report."""
