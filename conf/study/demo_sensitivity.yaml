# @package _global_
defaults:
  - demo
  - override /sensitivity: hidden_confounder
  - _self_

title: Sensitivity of the vaccination study (synthetic data)

scenarios:
  base: {}
  ward_150: {clustering: ward, clustering.n_clusters: 150}
  ward_75: {clustering: ward, clustering.n_clusters: 75}
  margin_20: {clustering.margin: 20}
  margin_28: {clustering.margin: 28}
  no_random_intercept: {propensity: logit}
  no_covariates: {propensity.formula: "1", estimator: hajek}
  bernoulli: {allocation: bernoulli}
  spatial: {allocation: spatial, allocation.sd: 0.7, allocation.range: 5}
  doubly_robust: {estimator: doubly_robust}
  hajek: {estimator: hajek}
  ipw: {estimator: ipw}
  sandwich: {inference: sandwich}
