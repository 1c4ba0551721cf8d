# @package _global_
# Whether the intervals hold with 40% censored. Treatment and x1, which drives the risk, both make a unit leave sooner.
defaults:
  - override /design: general
  - _self_

title: Coverage with censoring (synthetic data)
replicates: 1000

data:
  horizons: [0.5, 1]

design:
  n_clusters: 100
  outcome: time

attrition:
  rate: 0.4
  own: 0.7
  covariates: {x1: 0.4}

alpha:
  values: [0.27, 0.55]

methods:
  contextual: {estimator: contextual}
  hajek: {}
  without_covariates: {response: {name: censoring, formula: "1"}}
