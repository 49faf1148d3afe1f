# @package _global_
name: rocs
solver:
  _target_: unfold.ROCS
  sparsity: 5
  layers: 12
  learn: {step: adaptive, slope: adaptive, floor: adaptive, epsilon: frozen, softness: frozen, sharpness: frozen}
loss: {_target_: unfold.training.losses.sparse_loss, _partial_: true}
metrics: {_target_: unfold.evaluation.metrics.sparse_metrics, _partial_: true}
training: {epochs: 3, steps: 450, batch_size: 48, learning_rate: 0.025, validation: 768, validation_batch: 32}
# The default of 1,000 steps would take longer than the training.
classical: {iterations: 200}
