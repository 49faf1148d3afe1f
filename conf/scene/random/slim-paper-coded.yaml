# `slim-paper` with phase-coded frames too. Those fix their size, so `scene.samples` cannot be set here.
_target_: unfold.scenes.Mixture
scenes:
  - &paper
    _target_: unfold.scenes.RadarScene
    samples: 1024
    oversample: 5
    targets: [4, 6]
    strength: [0.3, 1.0]
    off_grid: 0.0
    pairs: 1.0
    pair_gap: [0.85, 1.1]
    snr: [14, 24]
    power_ratio: [0.15, 0.3]
  - {<<: *paper, snr: [-1, 14]}
  - {<<: *paper, samples: 512, snr: [10, 24]}
  - {<<: *paper, samples: 256, off_grid: 0.2, snr: [5, 24]}
  - {<<: *paper, samples: [64, 128]}
  - {<<: *paper, waveform: pmcw, samples: 15, chirps: 16, oversample: 3, targets: [4, 12], pairs: 0.0, varies: chirp, snr: [10, 20]}
  - {<<: *paper, waveform: pmcw, samples: 31, chirps: 4, oversample: 2, targets: [2, 5], off_grid: 0.7, pairs: 0.0, varies: chirp, snr: [5, 20], power_ratio: null}
  - {<<: *paper, snr: [-2, 4]}
