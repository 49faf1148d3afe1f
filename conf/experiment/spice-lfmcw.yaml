# @package _global_
# Weighted SPICE paper, Figs. 6 and 7. Its measured frame is not public, so this is a smaller,
# synthetic one with as many targets and the same kind of threshold.
defaults:
  - rows/images
  - override /solver: slim
  - override /scene: pmcw

title: spice-lfmcw
sweep:
  key: scene.snr
  values: [15]
  label: SNR (dB)
  metrics: [found, sidelobe_db]
scene: {waveform: lfmcw, samples: 8, chirps: 32, oversample: 4, targets: 11, off_grid: 1.0}
trials: 5
batch_size: 5
models:
  full-iaa: {_target_: unfold.WeightedSpice, variant: iaa}
