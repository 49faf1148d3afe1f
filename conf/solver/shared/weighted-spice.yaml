# @package _global_
solver:
  _target_: unfold.OneBitSpice
  radar: {_target_: unfold.LFMCW, samples: 1024, oversample: 5}
  variant: ${name}
  layers: 15
  learn: {relaxation: adaptive, gain: adaptive, exponent: adaptive, epsilon: adaptive}
loss:
  _target_: unfold.training.losses.image_loss
  _partial_: true
  sidelobe_weight: 0.3
  headline_weight: 2.0
metrics: {_target_: unfold.evaluation.image_metrics.image_metrics, _partial_: true}
training: {epochs: 6, steps: 110, batch_size: 6, learning_rate: 0.04, validation: 96, validation_batch: 4}
