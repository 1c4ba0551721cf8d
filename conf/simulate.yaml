defaults:
  - simulate_schema
  - shared
  - design: table
  - study: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_
