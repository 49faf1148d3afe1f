# The whole range of the paper's figures, with the sources drawn at random.
_target_: unfold.scenes.Mixture
scenes:
  - &paper
    _target_: unfold.scenes.OneBitScene
    sensors: [12, 32]
    snapshots: 32
    sources: [1, 5]
    sector: [-60, 60]
    beams_apart: 1.7
    threshold: zero
    tell_count: true
    snr: [-5, 20]
  # Where the beamformer that it starts from is weak: within a beam, and with flipped bits.
  - {<<: *paper, sensors: 20, sources: 2, sector: [-6, 6], beams_apart: 0.7, snr: [5, 20]}
  - {<<: *paper, sensors: 20, sources: [2, 4], flips: [0.05, 0.2]}
