# @package _global_
# Error against the number of training problems.
defaults:
  - learned-sparse

title: training-size
sweep:
  key: problems
  values: [8, 64, 512, 4096]
  label: training problems
  log: true
cost: false
seeds: 3
columns: [error, vs_best]
models:
  unfolded:
    train:
      - solver=rocs
      - scene=correlated
      - solver.sparsity=4
      - solver.layers=8
      - tuned=null
      - tuning.steps=16
      - tuning.rounds=0
      - tuning.problems=64
      - training.epochs=3
      - training.steps=40
      - training.batch_size=64
      - training.validation=256
      - training.validation_batch=256
      - classical.iterations=8
      - training.problems=${problems}
  lista: {train: [solver=lista, training.steps=120, "training.problems=${problems}"]}
  lista-untied: null
  lordnet: null
