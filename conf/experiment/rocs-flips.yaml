# @package _global_
# ROCS paper, Fig. 4.
defaults:
  - rows/sparse
  - override /solver: rocs

title: rocs-flips
sweep:
  key: scene.flips
  values: [0.0, 0.05, 0.1, 0.15, 0.2]
  label: share of flipped signs
  metrics: [error]
