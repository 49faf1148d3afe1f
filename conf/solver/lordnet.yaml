# @package _global_
# A learned rival for one matrix, which it takes from the scene. See experiment=learned-rates.
name: lordnet
solver:
  _target_: unfold.baselines.LoRDNet
  layers: 8
  diagonal: true
loss: {_target_: unfold.training.losses.sparse_loss, _partial_: true}
metrics: {_target_: unfold.evaluation.metrics.sparse_metrics, _partial_: true}
training: {epochs: 6, steps: 80, batch_size: 64, learning_rate: 0.1, validation: 256, validation_batch: 256}
