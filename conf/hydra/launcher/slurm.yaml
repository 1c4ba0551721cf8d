# Single-core Slurm tasks, each with a few jobs. Add hydra.launcher.partition=NAME and the like as your cluster needs.
defaults:
  - submitit_slurm
  - _self_

cpus_per_task: 1
mem_gb: 4
timeout_min: 60
array_parallelism: 100
max_num_timeout: 3 # a task that reaches its time limit is requeued, and goes on from what it finished
