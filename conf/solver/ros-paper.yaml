# @package _global_
# The published iteration, with its steps, slopes, ζ and ε learned.
name: ros-paper
solver:
  _target_: unfold.RoS
  array: {_target_: unfold.ULA, sensors: 60}
  preset: paper
  layers: 8
  # One ζ cannot both keep a source at -6 dB and drop the sidelobes at 12 dB.
  learn: {zeta: adaptive}
loss: {_target_: unfold.training.losses.one_bit_doa_loss, _partial_: true, count_weight: 8.0, faint: 0.1}
metrics: {_target_: unfold.evaluation.metrics.doa_metrics, _partial_: true, tolerance: 0.5}
training: {epochs: 4, steps: 60, batch_size: 8, learning_rate: 0.05, validation: 240}
# As accurate as the default of 1,000 short steps, which would take longer than the training.
classical: {step: 1.0, iterations: 10}
