# @package _global_
# Weighted SPICE paper, Fig. 5.
defaults:
  - rows/images
  - override /solver: slim
  - override /scene: pmcw

title: spice-pmcw
sweep:
  key: scene.snr
  values: [15]
  label: SNR (dB)
  metrics: [found, amplitude_nmse_db]
trials: 10
batch_size: 5
