# @package _global_
name: rocs-doa
solver:
  _target_: unfold.ROCSDoA
  array: {_target_: unfold.ULA, sensors: 20}
  sources: 3
  layers: 10
  # A learned slope helps with close sources, and costs 0.3 dB on the paper's scene at 0 dB.
  learn: {slope: frozen}
loss: {_target_: unfold.training.losses.one_bit_doa_loss, _partial_: true}
metrics: {_target_: unfold.evaluation.metrics.doa_metrics, _partial_: true, tolerance: 0.5}
training: {epochs: 6, steps: 50, batch_size: 64, learning_rate: 0.02, validation: 256}
