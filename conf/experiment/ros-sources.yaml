# @package _global_
# RoS paper, Fig. 10.
defaults:
  - rows/one-bit-doa
  - override /solver: ros

title: ros-sources
sweep:
  key: scene.sources
  values: [1, 2, 4, 5]
  label: sources
  metrics: [angle_mse_db, error_deg]
scene: {jitter: 0.5}
trials: 100
models:
  classical: {trials: 25}
  l21-likelihood: {trials: 50}
