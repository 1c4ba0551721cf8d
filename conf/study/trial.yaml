# @package _global_
# A randomised trial. Give the data's columns and propensity.arm; docs/trials.md has examples.
defaults:
  - override /propensity: trial
  - override /allocation: as_assigned
  - _self_

title: Randomised trial
