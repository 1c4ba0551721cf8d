# @package _global_
defaults:
  - ozone
  - override /sensitivity: hidden_confounder
  - _self_

title: Sensitivity of the power plant study

scenarios:
  # The paper's own.
  paper: {}
  ward_30: {clustering.n_clusters: 30}
  ward_70: {clustering.n_clusters: 70}
  complete_50: {clustering: complete, clustering.n_clusters: 50}
  # Only plants far from other clusters, in km.
  margin_50: {clustering.margin: 50}
  margin_100: {clustering.margin: 100}
  # Other allocations.
  bernoulli: {allocation: bernoulli}
  cluster_effect: {allocation: cluster_effect, allocation.sd: 1}
  spatial: {allocation: spatial, allocation.sd: 1, allocation.range: 100}
  # Other propensity models.
  quadrature_fit: {propensity.quadrature_points: null}
  no_random_intercept: {propensity: logit}
  # Other intervals and estimators.
  ipw_jackknife: {inference: jackknife}
  ipw_bootstrap: {inference: bootstrap}
  hajek_sandwich: {estimator: hajek}
  hajek_jackknife: {estimator: hajek, inference: jackknife}
  doubly_robust_jackknife: {estimator: doubly_robust, inference: jackknife}
  contextual_jackknife: {estimator: contextual, inference: jackknife}
  # Spillover from the plants within so many km, whatever their clusters. Compare them with hajek_jackknife.
  within_25_km: {neighbours: radius, neighbours.distance: 25, estimator: hajek, inference: network, sensitivity: none}
  within_50_km: {neighbours: radius, neighbours.distance: 50, estimator: hajek, inference: network, sensitivity: none}
  within_100_km: {neighbours: radius, neighbours.distance: 100, estimator: hajek, inference: network, sensitivity: none}
  # The same plants, with an effect for each treated one by its distance.
  rings_to_100_km:
    {neighbours: radius, neighbours.distance: 100, neighbours.rings: [25, 50], estimator: additive, sensitivity: none}
