# @package _global_
# ToyBar paper, Fig. 3, with the angles moved off the grid. A hit is within 3°.
defaults:
  - rows/magnitudes
  - override /solver: toybar

title: toybar-snr
sweep:
  key: scene.snr
  values: [5, 15, 25]
  label: SNR (dB)
  metrics: [angle_rmse_deg, error_deg]
scene: {jitter: 0.5}
trials: 500
metrics: {tolerance: 3.0}
models:
  classical: {trials: 50}
  classical-subspace: {trials: 100}
  classical-fine-grid: {kind: classical, fine_grid: true, trials: 50}
  separate: {_target_: unfold.baselines.SeparateSubarrays, sources: 3, starts: 20, trials: 25}
