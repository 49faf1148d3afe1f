# @package _global_
# Error against the number of training problems. Such small sets need few steps.
defaults:
  - learned-sparse

title: training-size
sweep:
  key: problems
  values: [8, 64, 512]
  label: training problems
  log: true
cost: false
columns: [error, vs_best]
models:
  unfolded:
    train:
      - solver=rocs
      - scene=correlated
      - solver.sparsity=4
      - solver.layers=8
      - search=false
      - tuned=null
      - training.epochs=3
      - training.steps=30
      - training.batch_size=64
      - training.learning_rate=0.05
      - training.validation=256
      - training.validation_batch=256
      - classical.iterations=8
      - training.problems=${problems}
  lista: {train: [solver=lista, training.steps=60, "training.problems=${problems}"]}
  lista-untied: null
  lordnet: null
