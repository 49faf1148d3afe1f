# @package _global_
# The published iteration from our starts, with its step and ζ learned.
name: cfn-ao-paper
solver:
  _target_: unfold.CFNAO
  preset: classical
  layers: 24
loss: {_target_: unfold.training.losses.position_loss, _partial_: true, knee: 1.0, tail: 1.0}
metrics: {_target_: unfold.evaluation.metrics.position_metrics, _partial_: true, far: 50}
training: {epochs: 3, steps: 80, batch_size: 192, learning_rate: 0.02, validation: 3072, validation_batch: 256}
tuning: {cautious: true}
