# @package _global_
# What more bits buy in the RoS paper's scene. Only the refinement and the bound use them.
defaults:
  - override /solver: ros

title: ros-bits
sweep:
  key: scene.bits
  values: [1, 2, 3, {label: unquantised, set: {scene.bits: 8}}]  # 8 are within 0.01 dB of that
  label: bits
  metrics: [angle_mse_db]
scene: {jitter: 0.5, bits: 1}
trials: 120
batch_size: 10
models:
  classical: null
  classical-cut: null
  tuned: null
  unfolded-refined: {kind: trained, refine: true}
  bound: {_target_: unfold.evaluation.bound_scores.one_bit_doa, _partial_: true}
  full-bound: {_target_: unfold.evaluation.bound_scores.doa, _partial_: true}
