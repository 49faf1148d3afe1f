# @package _global_
# RoS paper, Fig. 13: two equal, coherent sources at -6 dB.
defaults:
  - rows/one-bit-doa
  - override /solver: ros

title: ros-separation
sweep:
  values:
    - {label: 1.5, set: {scene.angles: [5.1, 6.6]}}
    - {label: 2.0, set: {scene.angles: [5.1, 7.1]}}
    - {label: 2.5, set: {scene.angles: [5.1, 7.6]}}
    - {label: 4.0, set: {scene.angles: [5.1, 9.1]}}
  label: separation (degrees)
  metrics: [all_within_pct, error_deg, angle_mse_db]
scene: {jitter: 0.5, snr: -6, sources: 2, magnitudes: [1, 1]}
trials: 500
models:
  classical: {trials: 25}
  l21-likelihood: {trials: 50}
