# @package _global_
# ROCS paper, Fig. 3. The inexact AOP is told two points more flips than there are.
defaults:
  - rows/sparse
  - override /solver: rocs

title: rocs-rivals
sweep:
  key: scene.flips
  values: [0.1]
  label: share of flipped signs
  metrics: [error, median_error]
models:
  classical: {trials: 100}
  classical-cut: null
  inexact-aop: {_target_: unfold.baselines.AOP, flips: 0.12}
