"""A run over several dates: one set of choices, one cluster and one store."""
