# @package _global_
# ToyBar paper, Fig. 4. Five snapshots are too few for the subspace start.
defaults:
  - rows/magnitudes
  - override /solver: toybar

title: toybar-snapshots
sweep:
  key: scene.snapshots
  values: [5, 20, 100]
  label: snapshots
  metrics: [angle_rmse_deg, error_deg]
  log: true
scene: {jitter: 0.5}
trials: 50
models:
  classical: {trials: 15}
  classical-cut: {trials: 8}
