# @package _global_
# The RoS paper's own angles, with rows that show where the network's gain comes from.
defaults:
  - override /solver: ros

title: ros-paper
sweep:
  key: scene.snr
  values: [-6, 0, 6]
  label: SNR (dB)
  metrics: [angle_mse_db, all_within_pct]
trials: 500
models:
  classical: {trials: 200}
  no-drift: {kind: trained, drift: 0, learn: {drift: frozen}}
  unfolded-refined: {kind: trained, refine: true}
  beamformer: {_target_: unfold.baselines.Beamformer}
  bound: {_target_: unfold.evaluation.bound_scores.one_bit_doa, _partial_: true}
