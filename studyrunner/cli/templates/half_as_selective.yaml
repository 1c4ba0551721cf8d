# A preset: a plugin with some of its options set. Choose it with allocation=half_as_selective.
# Options kept in a preset, and not in the study, leave you free to swap the plugin.
defaults:
  - independent_logit
  - _self_

scale: 0.5
