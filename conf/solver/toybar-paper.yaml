# @package _global_
# The published iteration from our subspace start, with its step, threshold and momentum learned.
name: toybar-paper
solver:
  _target_: unfold.ToyBar
  array: {_target_: unfold.DualULA, first: 20, second: 20}
  preset: paper
  layers: 10
  learn: {shrinkage: adaptive}
loss: {_target_: unfold.training.losses.magnitude_doa_loss, _partial_: true}
metrics: {_target_: unfold.evaluation.metrics.doa_metrics, _partial_: true, tolerance: 2.0}
training: {epochs: 3, steps: 40, batch_size: 6, learning_rate: 0.05, validation: 96, validation_batch: 6}
# The paper's 50 starts would take longer than the training.
classical: {starts: 4}

# The paper's constants from the network's start, so that the gain from learning stands alone.
models:
  classical-subspace-cut: {kind: cut, start: subspace}
