# @package _global_
# A learned rival for one matrix, which it takes from the scene. See experiment=learned-rates.
name: lista
solver:
  _target_: unfold.baselines.LISTA
  layers: 8
  tied: true
loss: {_target_: unfold.training.losses.sparse_loss, _partial_: true}
metrics: {_target_: unfold.evaluation.metrics.sparse_metrics, _partial_: true}
training: {epochs: 6, steps: 200, batch_size: 128, learning_rate: 0.03, validation: 256, validation_batch: 256}
