# As frames.yaml, with more weight on low SNR, where classical 1bLIKES has its best amplitudes,
# and with weak targets in two dimensions, which the network otherwise learns to suppress.
_target_: unfold.scenes.Mixture
scenes:
  - &profile
    _target_: unfold.scenes.RadarScene
    samples: 1024
    oversample: 5
    targets: [3, 8]
    strength: [0.3, 1.0]
    off_grid: 0.0
    pairs: 0.7
    snr: [-2, 4]
  - {<<: *profile, snr: [-2, 14]}
  - {<<: *profile, snr: [0, 24], off_grid: 0.2}
  - {<<: *profile, snr: [8, 24], pairs: 1.0}
  - {<<: *profile, samples: [128, 512], targets: [2, 5], snr: [3, 24], off_grid: 0.2}
  - {<<: *profile, samples: 32, chirps: 8, oversample: 3, targets: [2, 5], off_grid: 0.5, snr: [0, 24]}
  - {<<: *profile, samples: 32, chirps: 16, oversample: 4, targets: [5, 9], strength: [0.15, 1.0], off_grid: 0.15, snr: [10, 20]}
  - {<<: *profile, snr: [-2, 3], targets: [4, 6]}
  - {<<: *profile, snr: [6, 12], targets: [4, 6]}
