# @package _global_
# ROCS paper, Fig. 8, with the angles moved off the grid.
defaults:
  - rows/one-bit-doa
  - override /solver: rocs-doa

title: rocs-doa-sensors
sweep:
  key: scene.sensors
  values: [12, 20, 32]
  label: sensors
  metrics: [angle_mse_db, error_deg]
scene: {jitter: 0.5}
trials: 200
batch_size: 100
models:
  classical: {trials: 100}
  classical-cut: {trials: 500}
  complex-biht: {trials: 500}
  l21-likelihood: {trials: 500}
