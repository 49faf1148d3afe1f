# @package _global_
# ToyBar paper, Table 1: the time of one problem at a time. The first point is the scene of Fig. 2.
defaults:
  - rows/magnitudes
  - override /solver: toybar

title: toybar-time
sweep:
  key: scene.snapshots
  values: [20, 60, 100]
  label: snapshots
  metrics: [time_ms]
columns: [missed, "false", time_ms]
trials: 1
batch_size: 1
models:
  classical-cut: null
  classical-subspace: null
  bound: null
