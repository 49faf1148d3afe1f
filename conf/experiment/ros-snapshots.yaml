# @package _global_
# RoS paper, Figs. 7 and 11.
defaults:
  - rows/one-bit-doa
  - override /solver: ros

title: ros-snapshots
sweep:
  key: scene.snapshots
  values: [16, 32, 64, 128]
  label: snapshots
  metrics: [angle_mse_db, error_deg]
  log: true
scene: {jitter: 0.5, snr: -6}
trials: 100
models:
  classical: {trials: 25}
  l21-likelihood: {trials: 50}
