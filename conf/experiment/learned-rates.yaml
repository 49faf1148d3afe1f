# @package _global_
# The sparse rivals' learning rates, at a third of their budget and on problems that no table uses.
defaults:
  - override /solver: rocs
  - override /scene: correlated

title: learned-rates
rate: 0.03
sweep:
  key: rate
  values: [0.01, 0.03, 0.1, 0.3, 1.0]
  label: learning rate
  metrics: [error]
  log: true
columns: [error]
seed: 1
trials: 1000
batch_size: 250
models:
  classical: null
  classical-cut: null
  tuned: null
  unfolded: null
  lista: {train: [solver=lista, training.epochs=2, "training.learning_rate=${rate}"]}
  lordnet: {train: [solver=lordnet, training.epochs=2, "training.learning_rate=${rate}"]}
