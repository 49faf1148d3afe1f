# @package _global_
# ROCS beside the learned rivals, each with eight layers and trained here for the scene's matrix.
# The rivals have so many steps that each trains for at least as long as ROCS with its search.
defaults:
  - override /solver: rocs
  - override /scene: correlated

title: learned-sparse
problems: "null"  # the size of the training set, as its override spells it
sweep:
  key: scene.flips
  values: [0.05]
  label: share of flipped signs
  metrics: [error]
cost: true
columns: [error, vs_best, parameters, mflops, training_s]
trials: 1000
batch_size: 250
models:
  classical: null
  classical-cut: null
  tuned: null
  unfolded:
    train:
      - solver=rocs
      - scene=correlated
      - solver.sparsity=4
      - solver.layers=8
      - tuning.problems=64
      - training.epochs=4
      - training.steps=50
      - training.batch_size=64
      - training.validation=256
      - training.validation_batch=256
      - classical.iterations=8
      - training.problems=${problems}
  lista: {train: [solver=lista, training.steps=400, "training.problems=${problems}"]}
  lista-untied: {train: [solver=lista, solver.tied=false, training.steps=220, "training.problems=${problems}"]}
  lordnet: {train: [solver=lordnet, training.steps=250, "training.problems=${problems}"]}
