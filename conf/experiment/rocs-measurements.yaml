# @package _global_
# ROCS paper, Fig. 6.
defaults:
  - rows/sparse
  - override /solver: rocs

title: rocs-measurements
sweep:
  key: scene.measurements
  values: [800, 1200, 1600]
  label: measurements
  metrics: [error]
trials: 50
