# @package _global_
defaults:
  - override /f_alpha: quantile_shift
  - override /estimator: contextual
  - _self_

title: Vaccination in 150 villages (synthetic data)

data:
  path: synthetic:demo
  outcome: illness
  treatment: vaccinated
  covariates: [age, income, region]
  cluster: village
  x: x
  y: y
  labels:
    vaccinated: vaccination

alpha:
  include: [0.25, 0.5]
