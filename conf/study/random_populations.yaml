# @package _global_
# The recommended method for each kind of study, on a population drawn by lot. Each seed gives another population.
defaults:
  - override /design: random
  - _self_

title: Populations drawn by lot (synthetic data)
replicates: 50

scenarios:
  clusters: {estimator: contextual, alpha.values: [0.3, 0.55]}
  network:
    design.setting: network
    clustering: none
    propensity: logit
    allocation: bernoulli
    inference: network
    estimator: contextual
    alpha.values: [0.3, 0.55]
  trial: {design.setting: trial, propensity: trial, allocation: as_assigned}
