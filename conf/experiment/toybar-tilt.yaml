# @package _global_
# ToyBar paper, Fig. 5.
defaults:
  - rows/magnitudes
  - override /solver: toybar

title: toybar-tilt
sweep:
  key: scene.tilt
  values: [5, 20, 40]
  label: tilt (degrees)
  metrics: [angle_rmse_deg, error_deg]
scene: {jitter: 0.5}
trials: 50
models:
  classical: {trials: 15}
  classical-cut: {trials: 8}
