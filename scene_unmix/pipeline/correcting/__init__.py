"""The last step of a run with `reference=`. It takes finished maps, and knows nothing of the model."""
