# @package _global_
# One network or map, without clusters. Give the data's columns and its neighbours; docs/networks.md has examples.
defaults:
  - override /clustering: none
  - override /propensity: logit
  - override /allocation: bernoulli
  - override /inference: network
  - _self_

title: Spillover between neighbours
