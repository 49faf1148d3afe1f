# @package _global_
# RoS paper, Figs. 6 and 12.
defaults:
  - rows/one-bit-doa
  - override /solver: ros

title: ros-sensors
sweep:
  key: scene.sensors
  values: [20, 32, 48, 70]
  label: sensors
  metrics: [angle_mse_db, error_deg]
scene: {jitter: 0.5, snr: -6}
trials: 100
models:
  classical: {trials: 25}
  l21-likelihood: {trials: 50}
