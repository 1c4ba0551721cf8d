# @package _global_
# Power against the number of clusters. Change the design's keys to your own trial's, and sweep any of them with -m.
defaults:
  - trial
  - override /design: trial
  - _self_

title: Power of a two-stage trial (synthetic data)
replicates: 500

propensity:
  arm: arm

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      design.n_clusters: 24,48,96,192
