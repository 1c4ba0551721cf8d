# @package _global_
# Whether the intervals hold in twelve kinds of study: by the recommended estimator, and by the default.
defaults:
  - override /design: general
  - _self_

title: Coverage in twelve kinds of study (synthetic data)
replicates: 1000

alpha:
  values: [0.27, 0.55]

methods:
  contextual: {estimator: contextual}
  hajek: {}

scenarios:
  few_clusters: {design.n_clusters: 30, design.cluster_size: [20, 60]}
  households: {design.n_clusters: 150, design.cluster_size: [2, 6], design.outcome: binary}
  rare_outcome: {design.n_clusters: 80, design.outcome: binary, design.outcome_intercept: -2.8}
  log_normal: {design.n_clusters: 50, design.cluster_size: [8, 25], design.outcome: lognormal}
  threshold: {design.cluster_size: [10, 40], design.threshold: 0.4}
  many_covariates: {design.n_clusters: 40, design.cluster_size: [5, 15], design.covariates: 15,
                    design.treatment_slope: 0.2, design.outcome_slope: 0.2}
  large_clusters: {design.cluster_size: [40, 120], design.treatment_sd: 0.2}
  bernoulli:
    design.n_clusters: 80
    design.cluster_size: [20, 35]
    allocation: bernoulli
    +methods: &by_count
      contextual: {estimator: {name: contextual, exposure: count}}
      count: {estimator: {name: hajek, exposure: count}}
  bernoulli_large: {design.cluster_size: [80, 200], allocation: bernoulli, +methods: *by_count}
  neighbours_confound: {design.n_clusters: 100, design.cluster_size: [8, 25], design.context: 0.6}
  square_confounds: {design.n_clusters: 100, design.cluster_size: [8, 25], design.context: 0.6,
                     design.context_shape: square}
  step_confounds: {design.n_clusters: 100, design.cluster_size: [8, 25], design.context: 0.6,
                   design.context_shape: step}
