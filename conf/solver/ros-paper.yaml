# @package _global_
# The published iteration with classical mode's read-out, and the constants of both learned.
name: ros-paper
solver:
  _target_: unfold.RoS
  array: {_target_: unfold.ULA, sensors: 60}
  preset: paper-tested
  layers: 4
  learn: {magnitude_step: adaptive, magnitude_slope: adaptive}
loss: {_target_: unfold.training.losses.one_bit_doa_loss, _partial_: true, count_weight: 0.0, magnitude_weight: 2.0}
metrics: {_target_: unfold.evaluation.metrics.doa_metrics, _partial_: true, tolerance: 0.5}
# No gradient sees a source being lost, so the first stage is all but left where the search put it.
training: {epochs: 3, steps: 100, batch_size: 8, learning_rate: 0.0003, learning_rates: {adaptive: 0.01}, validation: 280, validation_batch: 8}
tuning: {cautious: true, rounds: 0}
# As accurate as the default of 1,000 short steps, which would take longer than the training.
classical: {step: 1.0, iterations: 10}
