defaults:
  - _self_
  - solver: ros
  - scene: random/${solver}
  - trainer: default
  - optimizer: adam
  - scheduler: cosine
  - callbacks: null
  - logger: null
  - common

# The array, radar or sparsity in a solver's config is the one saved with the model. Each batch
# is solved with its scene's own.
seed: 0
seeds: 1  # trains so many times, with the same validation problems
output: runs/${name}/${now:%Y-%m-%d_%H-%M-%S}
resume: null  # a run's last.json, to carry on where it stopped
start: null  # a shipped name or a model file to fine-tune; classical or printed to unroll that form
tuned: auto  # the hand-tuned rival: auto, fit to search without the shipped one, a model file, or null
depths: null  # such as [2, 4, 8, 16], to train each and draw the error against them
classical: {}  # arguments of the classical rival

# A solver's config replaces some of these.
training:
  epochs: 10
  steps: 50  # batches per epoch
  batch_size: 16
  learning_rate: 0.03
  learning_rates: {}  # for constants, adaptive, weights, or a parameter by name
  validation: 128  # problems
  validation_batch: 16
  problems: null  # the size of the training set; by default no problem is seen twice

# The search for the hand-tuned ramps, and then for the knots that the gradients start from.
search: true
tuning:
  steps: null  # generations; by default a tenth of the training's steps, and none below 40 steps
  rounds: 1  # over knots
  problems: null  # in a generation; by default three batches
  cautious: false  # true lets a rare failure outweigh many small gains
