# @package _global_
# RoS paper, Fig. 2. Its point at 0.3 is the scene of Fig. 8. The classical
# iteration is cut to 100 steps.
defaults:
  - override /solver: ros

title: ros-threshold
sweep:
  key: scene.power_ratio
  values: [0.03, 0.1, 0.3, 1.0, 3.0]
  label: threshold's power over the signal's
  metrics: [angle_mse_db, magnitude_mse_db]
  log: true
scene: {jitter: 0.5}
trials: 100
models:
  classical: {trials: 20, iterations: 100}
  classical-cut: null
  tuned: null
