# One single-core Slurm task for each job. Add hydra.launcher.partition=NAME and the like as your cluster needs.
defaults:
  - submitit_slurm
  - _self_

cpus_per_task: 1
mem_gb: 4
timeout_min: 60
array_parallelism: 100
