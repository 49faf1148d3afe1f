# @package _global_
# Weighted SPICE paper, Fig. 3.
defaults:
  - rows/images
  - override /solver: slim

title: spice-snr
sweep:
  key: scene.snr
  values: [0, 10, 20]
  label: SNR (dB)
  metrics: [amplitude_nmse_db, sidelobe_db]
trials: 100
models:
  full-iaa: {_target_: unfold.WeightedSpice, variant: iaa, trials: 25}
