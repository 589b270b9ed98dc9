# One job with one GPU and its worker. The other keys of cpu.yaml apply here too.
jobqueue:
  slurm:
    queue: gpu
    job-extra-directives: ["--gres=gpu:1"]
    cores: 1
    job-cpu: 4
    processes: 1
    memory: 32GiB
    walltime: "04:00:00"
