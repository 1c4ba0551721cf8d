# The paper's clusters.
defaults:
  - ward
  - _self_

n_clusters: 50
