defaults:
  - _self_
  - solver: ros
  - scene: random/${solver}
  - trainer: default
  - common

# The array, radar or sparsity in a solver's config is the one saved with the model. Each batch
# is solved with its scene's own.
seed: 0
output: runs/${name}/${now:%Y-%m-%d_%H-%M-%S}
resume: null  # a run's last.json, to carry on where it stopped
start: null  # a shipped name or a model file, to fine-tune it

# A solver's config replaces some of these.
training:
  epochs: 10
  steps: 50  # batches per epoch
  batch_size: 16
  learning_rate: 0.03
  validation: 128  # problems
