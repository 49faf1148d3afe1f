# @package _global_
# ROCS paper, Fig. 9, with the angles moved off the grid.
defaults:
  - rows/one-bit-doa
  - override /solver: rocs-doa

title: rocs-doa-sources
sweep:
  key: scene.sources
  values: [1, 3, 5]
  label: sources
  metrics: [angle_mse_db, error_deg]
scene: {jitter: 0.5}
trials: 200
batch_size: 100
models:
  classical: {trials: 100}
  classical-cut: {trials: 500}
  complex-biht: {trials: 500}
  l21-likelihood: {trials: 500}
  covariance-cnn: {train: [solver=covariance-cnn]}
