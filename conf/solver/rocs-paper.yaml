# @package _global_
# The published iteration, with its steps, slopes and ε learned.
name: rocs-paper
solver:
  _target_: unfold.ROCS
  sparsity: 5
  preset: paper
  layers: 16
loss: {_target_: unfold.training.losses.sparse_loss, _partial_: true}
metrics: {_target_: unfold.evaluation.metrics.sparse_metrics, _partial_: true}
training: {epochs: 5, steps: 30, batch_size: 64, learning_rate: 0.06, validation: 256, validation_batch: 128}
