_target_: unfold.scenes.Mixture
scenes:
  - &paper
    _target_: unfold.scenes.OneBitScene
    sensors: [14, 32]
    snapshots: [16, 64]
    log_sizes: true
    sources: [2, 4]
    sector: [-60, 60]
    beams_apart: 2.0
    threshold: zero
    tell_count: true
    snr: [-5, 15]
  - {<<: *paper, beams_apart: 1.0, sector: [-20, 20], snr: [0, 20]}
  - {<<: *paper, sensors: [8, 128], snapshots: [1, 64], sources: [1, 4], weaker: 20, coherent: 0.3, snr: [0, 25]}
  - &few {<<: *paper, sensors: [2, 12], snapshots: [24, 512], sources: [1, 3], beams_apart: 1.0, snr: [0, 20]}
  - {<<: *few, sensors: [6, 32], snapshots: [16, 128], gain_error: [0, 1.5], phase_error: [0, 12], flips: [0, 0.03]}
  - {<<: *paper, sensors: [32, 96], sources: [1, 3], snr: [-13, -4]}
  # Circles and rectangles.
  - &plane
    <<: *paper
    _target_: unfold.scenes.PlanarScene
    layout: [circle, rectangle]
    spacing: [0.3, 0.5]
    sector: [-180, 180]
    sensors: [3, 64]
    sources: [1, 3]
    beams_apart: 1.0
    waveform: [gaussian, carrier, burst, heavy]
