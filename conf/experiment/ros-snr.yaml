# @package _global_
# RoS paper, Fig. 9, with the angles moved off the grid.
defaults:
  - rows/one-bit-doa
  - override /solver: ros

title: ros-snr
sweep:
  key: scene.snr
  values: [-6, 0, 6, 10, 15]
  label: SNR (dB)
  metrics: [angle_mse_db, all_within_pct, magnitude_mse_db]
scene: {jitter: 0.5}
trials: 500
