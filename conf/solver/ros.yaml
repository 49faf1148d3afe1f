# @package _global_
name: ros
solver:
  _target_: unfold.RoS
  array: {_target_: unfold.ULA, sensors: 60}
  preset: off-grid
  layers: 11
  learn:
    step: adaptive
    slope: adaptive
    damping: adaptive
    zeta: adaptive
    magnitude_step: adaptive
    magnitude_slope: adaptive
    magnitude_bias: adaptive
    magnitude_gain: adaptive
    momentum: adaptive
    drift: adaptive
    pooling: adaptive
    add_level: adaptive
    keep_level: adaptive
    coherent_level: adaptive
    faintest: adaptive
    epsilon: frozen
    softness: frozen
loss:
  _target_: unfold.training.losses.one_bit_doa_loss
  _partial_: true
  count_weight: 8.0  # for the forms on a grid, such as start=classical
  faint: 0.1
  reach: 0.4
  magnitude_weight: 4.0
  lost_row: 1.5
metrics: {_target_: unfold.evaluation.metrics.doa_metrics, _partial_: true, tolerance: 0.5, beams: 0.3}
training: {epochs: 4, steps: 40, batch_size: 10, learning_rate: 0.018, validation: 180, validation_batch: 6}
# As accurate as the default of 1,000 short steps, which would take longer than the training.
classical: {step: 1.0, iterations: 10}
