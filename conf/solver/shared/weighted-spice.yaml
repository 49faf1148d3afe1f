# @package _global_
solver:
  _target_: unfold.OneBitSpice
  radar: {_target_: unfold.LFMCW, samples: 1024, oversample: 5}
  variant: ${name}
  layers: 15
loss: {_target_: unfold.training.losses.image_loss, _partial_: true, sidelobe_weight: 0.5}
metrics: {_target_: unfold.evaluation.image_metrics.image_metrics, _partial_: true}
training: {epochs: 8, steps: 50, batch_size: 6, learning_rate: 0.05, validation: 36}
