"""Step 3: the fit with every spectrum, and the cover that it gives."""
