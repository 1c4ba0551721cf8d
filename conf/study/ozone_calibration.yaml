# @package _global_
# How estimators and intervals do at the size of the power plant study.
defaults:
  - /power_plants
  - override /clustering: ward50
  - override /design: ozone_effects
  - _self_

title: Calibration at the power plant study's 50 clusters
replicates: 600

alpha:
  values: [0.1, 0.25, 0.4]

methods:
  ipw_sandwich: {estimator: ipw, inference: sandwich}
  ipw_sandwich_hessian: {estimator: ipw, inference: {name: sandwich, information: hessian}}
  ipw_jackknife: {estimator: ipw, inference: jackknife}
  hajek_sandwich: {estimator: hajek, inference: sandwich}
  hajek_jackknife: {estimator: hajek, inference: jackknife}
  doubly_robust_jackknife: {estimator: doubly_robust, inference: jackknife}
  contextual_jackknife: {estimator: contextual, inference: jackknife}
