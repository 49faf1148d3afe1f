# @package _global_
# Table I for 1bSLIM, with the constants of its updates learned.
name: slim-paper
solver:
  _target_: unfold.OneBitSpice
  radar: {_target_: unfold.LFMCW, samples: 1024, oversample: 5}
  variant: slim
  preset: classical
  layers: 16
  learn: {relaxation: adaptive, gain: adaptive, exponent: adaptive, epsilon: adaptive}
loss: {_target_: unfold.training.losses.image_loss, _partial_: true, headline_weight: 2.0}
metrics: {_target_: unfold.evaluation.image_metrics.image_metrics, _partial_: true}
training: {epochs: 4, steps: 70, batch_size: 4, learning_rate: 0.03, validation: 96, validation_batch: 4}
# As accurate as the default of 150 iterations.
classical: {iterations: 50}
