# @package _global_
# The published iteration. No search or training has moved its constants: it stays on its start.
name: rocs-doa-paper
solver:
  _target_: unfold.ROCSDoA
  array: {_target_: unfold.ULA, sensors: 20}
  sources: 3
  preset: paper
  layers: 4
loss: {_target_: unfold.training.losses.one_bit_doa_loss, _partial_: true}
metrics: {_target_: unfold.evaluation.metrics.doa_metrics, _partial_: true, tolerance: 0.5}
training: {epochs: 3, steps: 80, batch_size: 32, learning_rate: 0.05, validation: 768, validation_batch: 32}
classical: {iterations: 100}
