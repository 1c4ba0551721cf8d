# @package _global_
# Keep the line above: it lets this file set any key. Run it with: studyrunner run study=example

# The methods. `studyrunner plugins` lists the choices, and the command line can swap any of them.
defaults:
  - override /clustering: column # or ward, complete, average, kmeans, which need coordinates
  - override /propensity: mixed_logit
  - override /allocation: independent_logit # or a preset from conf/allocation/, such as half_as_selective
  - override /f_alpha: quantile_shift # or none
  - override /estimator: contextual # or hajek, which uses the weights alone
  - override /inference: jackknife
  - override /sensitivity: hidden_confounder # or none, as for a randomised trial
  - _self_

title: Example study (synthetic data)

# One row for each unit. A relative path starts from the study folder, which holds conf/.
data:
  path: data/synthetic.csv
  outcome: illness
  treatment: vaccinated # 0/1, TRUE/FALSE or yes/no; for other labels, add `treated: LABEL`
  covariates: [age, income, region] # everything that drives both treatment and outcome
  cluster: village
  # missing: drop # units without an outcome then stay as neighbours; `adjust` also keeps missing covariates
  # subgroups: [region]
  # eligible: age >= 18 # who can be treated
  x: x # optional; or longitude and latitude
  y: y

# The mean probabilities of treatment to compare. Leave `values` out for a grid over the observed range.
alpha:
  values: [0.25, 0.3, 0.35, 0.4, 0.45, 0.5]

# Uncomment for a sensitivity analysis: each scenario is a few changes to the above.
# scenarios:
#   base: {}
#   random_uptake: {allocation: bernoulli}
#   away_from_borders: {clustering.margin: 20}
#   weights_alone: {estimator: hajek}
