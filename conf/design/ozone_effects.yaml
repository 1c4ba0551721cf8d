# Known effects of a realistic size in ppm, on clusters drawn with replacement.
defaults:
  - table
  - _self_

direct: -0.002
spillover: -0.004
resample_clusters: true
