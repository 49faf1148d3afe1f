# @package _global_
# ROCS paper, Fig. 5.
defaults:
  - rows/sparse
  - override /solver: rocs

title: rocs-sparsity
sweep:
  key: scene.sparsity
  values: [2, 5, 10]
  label: non-zeros
  metrics: [error]
trials: 50
