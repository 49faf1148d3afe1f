# @package _global_
# Weighted SPICE paper, Fig. 4: the time of one problem at a time.
defaults:
  - rows/images
  - override /solver: slim

title: spice-time
sweep:
  key: scene.samples
  values: [128, 256, 512, 1024]
  label: samples
  metrics: [time_ms]
  log: true
columns: [steps, time_ms]
trials: 2
batch_size: 1
