# @package _global_
# `slim-paper` at the paper's scene, and at the ends of its figures.
defaults:
  - override /solver: slim-paper

title: slim-range
sweep:
  values:
    - {label: the paper's, set: {trials: 400}}
    - {label: 0 dB, set: {scene.snr: 0}}
    - {label: 10 dB, set: {scene.snr: 10}}
    - {label: 64 samples, set: {scene.samples: 64}}
    - {label: 256 samples, set: {scene.samples: 256}}
    - {label: random targets, set: {scene.five_tones: false, scene.samples: 512}}
  label: scene
  metrics: [error_db, amplitude_nmse_db, sidelobe_db]
trials: 32
batch_size: 16
models:
  classical-cut: null
