"""Where tasks run: threads, local workers or a Dask cluster."""
