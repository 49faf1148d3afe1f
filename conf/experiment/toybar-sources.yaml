# @package _global_
# Random sources at least 12° apart, their number not told.
defaults:
  - rows/magnitudes
  - override /solver: toybar

title: toybar-sources
sweep:
  key: scene.sources
  values: [2, 3, 4, 5]
  label: sources
  metrics: [angle_rmse_deg, all_within_pct]
scene: {angles: null}
trials: 200
models:
  classical: {trials: 50}
  classical-subspace: {trials: 100}
  classical-subspace-cut: {kind: cut, start: subspace}
