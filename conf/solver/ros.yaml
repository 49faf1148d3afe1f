# @package _global_
name: ros
solver:
  _target_: unfold.RoS
  array: {_target_: unfold.ULA, sensors: 60}
  layers: 8
loss: {_target_: unfold.training.losses.one_bit_doa_loss, _partial_: true, count_weight: 1.0}
metrics: {_target_: unfold.evaluation.metrics.doa_metrics, _partial_: true, tolerance: 0.5}
training: {epochs: 8, steps: 70, batch_size: 16, learning_rate: 0.02, validation: 160}
