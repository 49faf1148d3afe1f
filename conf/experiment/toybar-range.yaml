# @package _global_
# `toybar-paper` at the paper's scene, and where its start is weak. Classical mode has 8 starts.
defaults:
  - override /solver: toybar-paper

title: toybar-range
sweep:
  values:
    - {label: the paper's, set: {}}
    - {label: 5 dB, set: {scene.snr: 5}}
    - {label: 5 snapshots, set: {scene.snapshots: 5}}
    - {label: 5 sources, set: {scene.angles: null, scene.sources: 5}}
  label: scene
  metrics: [error_deg, angle_rmse_deg]
scene: {jitter: 0.5}
trials: 48
batch_size: 16
models:
  classical: {starts: 8, trials: 16}
  classical-cut: null
