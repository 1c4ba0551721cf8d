# @package _global_
# Lee, Zeng and Hudgens (arXiv:2212.10959): incremental programmes, where linear models are wrong.
defaults:
  - override /design: lee
  - override /allocation: bernoulli
  - override /program: odds_multiplier
  - _self_

title: Learners against linear models (synthetic data)
replicates: 300

alpha:
  values: [0.6]

program:
  values: [0.5, 1, 2]

methods:
  learners:
    propensity: {name: learner, learner: boosting, splits: 2}
    estimator: {name: doubly_robust, learner: boosting, splits: 2}
  logistic:
    propensity: logit
    estimator: doubly_robust
