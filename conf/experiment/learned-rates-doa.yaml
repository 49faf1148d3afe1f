# @package _global_
# The covariance CNN's learning rate, at a quarter of its budget and on problems that no table uses.
defaults:
  - override /solver: rocs-doa
  - override /scene: random/covariance-cnn

title: learned-rates-doa
rate: 0.003
sweep:
  key: rate
  values: [0.001, 0.003, 0.01, 0.03]
  label: learning rate
  metrics: [error_deg]
  log: true
columns: [error_deg]
seed: 1
trials: 1000
models:
  classical: null
  classical-cut: null
  tuned: null
  unfolded: null
  beamformer: {_target_: unfold.baselines.Beamformer}
  covariance-cnn:
    train: [solver=covariance-cnn, training.epochs=1, training.steps=200, "training.learning_rate=${rate}"]
