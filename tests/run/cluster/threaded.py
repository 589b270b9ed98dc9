"""A Dask cluster inside the test's process, whose workers a test can add, retire and look into."""

import logging
from contextlib import contextmanager

from distributed import Client, LocalCluster


@contextmanager
def threaded_cluster(workers, threads):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    options |= {"n_workers": workers, "threads_per_worker": threads, "processes": False, "protocol": "tcp"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as connected:
        yield connected
