# @package _global_
# `ros-paper` at the paper's scene, at the ends of its figures, and beyond them.
defaults:
  - override /solver: ros-paper

title: ros-range
sweep:
  values:
    - {label: -6 to 15 dB, set: {scene.snr: [-6, 15], trials: 400}}
    - {label: -6 dB, set: {scene.snr: -6}}
    - {label: 0 dB, set: {}}
    - {label: 6 dB, set: {scene.snr: 6}}
    - {label: 15 dB, set: {scene.snr: 15}}
    - {label: 20 sensors, set: {scene.sensors: 20, scene.snr: -6}}
    - {label: 70 sensors, set: {scene.sensors: 70, scene.snr: -6}}
    - {label: 16 snapshots, set: {scene.snapshots: 16, scene.snr: -6}}
    - {label: 128 snapshots, set: {scene.snapshots: 128, scene.snr: -6}}
    - {label: 1 source, set: {scene.sources: 1}}
    - {label: 5 sources, set: {scene.sources: 5}}
    - {label: 7 sources, set: {scene.sources: 7, scene.angles: null, scene.magnitudes: null}}
    - {label: 2.6° apart, set: {scene.sources: 2, scene.angles: [5.1, 7.7], scene.magnitudes: [1, 1], scene.snr: -6}}
    - {label: 10 dB down, set: {scene.sources: 2, scene.magnitudes: [1, 0.316], scene.snr: 6}}
    - {label: "20 sensors, 0 dB", set: {scene.sensors: 20}}
  label: scene
  metrics: [error_deg, angle_mse_db, magnitude_mse_db, count_right_pct]
scene: {jitter: 0.5}
trials: 100
models:
  classical: {step: 1.0, iterations: 10}
  classical-cut: null
  # Classical mode's thresholds, with four long steps set by hand.
  long-steps:
    _target_: unfold.RoS
    array: {_target_: unfold.ULA, sensors: 60}
    mode: unfolded
    preset: paper-tested
    layers: 4
    step: 3.0
    slope: 2.0
