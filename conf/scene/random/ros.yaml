# The waveforms qpsk and constant are kept out, to test on.
_target_: unfold.scenes.Mixture
scenes:
  # Large, ideal arrays, as in the paper.
  - &ideal
    _target_: unfold.scenes.OneBitScene
    sensors: [28, 80]
    snapshots: [24, 96]
    log_sizes: true
    sources: [1, 4]
    sector: [-60, 60]
    beams_apart: 2.0
    strength: [1, 2]
    coherent: 0.6
    snr: [-7, 16]
    threshold: gaussian
    power_ratio: [0.1, 1.2]
    waveform: [gaussian, gaussian, gaussian, carrier, carrier, burst, heavy]
  - {<<: *ideal, coherent: 0.9, sources: [2, 4], waveform: gaussian}
  - {<<: *ideal, coherent: 0.9, sources: [2, 4], snr: [6, 20], waveform: gaussian}
  - {<<: *ideal, coherent: 0.6, sources: [0, 4], snr: [-8, 4]}
  # Any size, with weak and close sources.
  - &any
    <<: *ideal
    sensors: [8, 128]
    snapshots: [1, 64]
    sources: [0, 5]
    beams_apart: 1.0
    weaker: 20
    coherent: 0.3
    snr: [0, 25]
    threshold: [gaussian, uniform, zero]
  - &few {<<: *any, sensors: [2, 10], snapshots: [24, 256], sources: [0, 3], weaker: 3, snr: [3, 20]}
  - {<<: *few, sensors: [4, 8], sources: [1, 2], weaker: 0}
  # Long records of imperfect arrays.
  - &faulty
    <<: *few
    sensors: [6, 32]
    snapshots: [32, 256]
    sources: [1, 3]
    gain_error: [0, 1.5]
    phase_error: [0, 12]
    offset: [0, 0.05]
    flips: [0, 0.03]
    noise_correlation: [0, 0.15]
  - {<<: *faulty, sensors: [2, 8], snapshots: [128, 2048]}
  # Two sources about a beam apart, and a weak third.
  - &close
    _target_: unfold.scenes.ClosePairScene
    sensors: [12, 64]
    snapshots: [12, 64]
    log_sizes: true
    coherent: 0.2
    snr: [0, 20]
    threshold: [gaussian, gaussian, zero]
    power_ratio: [0.1, 1.2]
    waveform: [gaussian, gaussian, carrier, heavy]
  - {<<: *close, sensors: [20, 48]}
  # Circles and rectangles.
  - &plane
    <<: *any
    _target_: unfold.scenes.PlanarScene
    layout: [circle, rectangle]
    spacing: [0.3, 0.5]
    sector: [-180, 180]
    sensors: [3, 64]
    snapshots: [8, 64]
    sources: [0, 4]
    weaker: 10
    snr: [-3, 20]
  - {<<: *plane, sensors: [3, 12], snapshots: [32, 512], sources: [0, 2], weaker: 3, gain_error: [0, 1], phase_error: [0, 8]}
  # The first kind again, where the signs are nearly free of noise.
  - {<<: *ideal, sensors: [40, 80], sources: [2, 4], snr: [8, 22]}
