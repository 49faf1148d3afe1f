# @package _global_
# `rocs-doa-paper` at the paper's scene, at the ends of its figures, and where a beamformer is weak.
defaults:
  - override /solver: rocs-doa-paper

title: rocs-doa-range
sweep:
  values:
    - {label: the paper's, set: {}}
    - {label: -5 dB, set: {scene.snr: -5}}
    - {label: 20 dB, set: {scene.snr: 20}}
    - {label: 12 sensors, set: {scene.sensors: 12}}
    - {label: 5 sources, set: {scene.sources: 5}}
    - {label: within a beam, set: {scene.sources: 2, scene.angles: [0, 4.5], scene.snr: 10}}
    - {label: 15 % flips, set: {scene.flips: 0.15}}
  label: scene
  metrics: [angle_mse_db]
scene: {jitter: 0.5}
trials: 100
models:
  classical: {iterations: 100}
  classical-cut: null
