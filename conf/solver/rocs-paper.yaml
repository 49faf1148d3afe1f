# @package _global_
# The published iteration, with its steps, slopes and ε learned.
name: rocs-paper
solver:
  _target_: unfold.ROCS
  sparsity: 5
  preset: paper
  # The search can raise ε above 2, the largest misfit, and the paper's rule then marks no flip.
  flagged: disagreements
  layers: 10
  learn: {step: adaptive, slope: adaptive}
loss: {_target_: unfold.training.losses.sparse_loss, _partial_: true, floor: 0.01}
metrics: {_target_: unfold.evaluation.metrics.sparse_metrics, _partial_: true}
training: {epochs: 3, steps: 50, batch_size: 48, learning_rate: 0.005, validation: 960, validation_batch: 32}
# The default of 1,000 steps would take longer than the training.
classical: {iterations: 200}
