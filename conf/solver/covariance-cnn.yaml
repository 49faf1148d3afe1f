# @package _global_
# A learned rival for the scene's array. See experiment=learned-rates-doa.
name: covariance-cnn
solver:
  _target_: unfold.baselines.CovarianceCNN
loss: {_target_: unfold.baselines.CovarianceCNN.loss, _partial_: true}
metrics: {_target_: unfold.evaluation.metrics.doa_metrics, _partial_: true}
training: {epochs: 2, steps: 400, batch_size: 64, learning_rate: 0.01, validation: 256, validation_batch: 64}
