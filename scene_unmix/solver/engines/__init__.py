"""Interchangeable implementations of the solver's kernels."""
