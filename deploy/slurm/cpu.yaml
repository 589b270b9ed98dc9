# One job of CPU workers, in dask-jobqueue's terms.
jobqueue:
  slurm:
    queue: null # the partition
    account: null
    interface: null # such as ib0; it must exist on every node
    cores: 8
    processes: 8
    memory: 32GiB
    walltime: "04:00:00" # no shorter than that of unmix.sbatch
    local-directory: null # a disk on the node, for tiles that do not fit in memory; $TMPDIR by default
