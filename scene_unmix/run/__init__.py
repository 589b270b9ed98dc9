"""A run: from opened inputs, through the workers, to a result."""
