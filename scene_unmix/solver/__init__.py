"""The model and its P-PDS rounds, on arrays alone."""
