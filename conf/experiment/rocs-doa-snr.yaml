# @package _global_
# ROCS paper, Fig. 7, with the angles moved off the grid.
defaults:
  - rows/one-bit-doa
  - override /solver: rocs-doa

title: rocs-doa-snr
sweep:
  key: scene.snr
  values: [-5, 0, 5, 10, 20]
  label: SNR (dB)
  metrics: [angle_mse_db, error_deg]
scene: {jitter: 0.5}
trials: 500
batch_size: 100
models:
  classical: {trials: 100}
  classical-cut: {trials: 500}
  complex-biht: {trials: 500}
  l21-likelihood: {trials: 500}
  covariance-cnn: {train: [solver=covariance-cnn]}
