defaults:
  - run_schema
  - shared
  - study: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_
