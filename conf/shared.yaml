# What `run` and `simulate` have in common. The keys and their defaults are in docs/config.md.
defaults:
  - clustering: column
  - neighbours: cluster
  - propensity: mixed_logit
  - allocation: independent_logit
  - f_alpha: none
  - program: none
  - response: logit
  - estimator: hajek
  - inference: jackknife
  - sensitivity: none
  - _self_

# The runner decides what is written where, so Hydra writes nothing of its own.
hydra:
  output_subdir: null
  run:
    dir: ""
  sweep:
    dir: ""
    subdir: ""
  help:
    template: |
      Choices (group=choice):

      $APP_CONFIG_GROUPS
      Keys (key=value), with their values for the choices given:

      $CONFIG
      Add -m to sweep over comma-separated values. --hydra-help lists Hydra's own flags.
