# The whole range of the paper's figures, with the sources drawn at random.
_target_: unfold.scenes.Mixture
scenes:
  - &paper
    _target_: unfold.scenes.OneBitScene
    sensors: 60
    snapshots: 64
    sources: [1, 5]
    sector: [-60, 60]
    beams_apart: 3.0
    strength: [1, 1.8]
    coherent: 0.7
    snr: [-6, 15]
    threshold: gaussian
    power_ratio: [0.15, 0.6]
  - {<<: *paper, sources: [2, 4], snr: [5, 15]}
  - {<<: *paper, sensors: [20, 70], sources: [2, 3], snr: [-7, 1]}
  - {<<: *paper, snapshots: [16, 128], log_sizes: true, sources: [2, 4], snr: [-7, 1]}
  - {<<: *paper, sources: 2, sector: [2, 8], separation: 1.5, beams_apart: null, strength: 1, coherent: 1, snr: [-7, 0]}
  # Many sources, and weak ones, which a high threshold would lose.
  - {<<: *paper, sources: [4, 7], snr: [-3, 10]}
  - {<<: *paper, sources: [2, 3], strength: 1, weaker: 12, snr: [3, 15]}
  - {<<: *paper, sources: 2, strength: 1, weaker: 16, snr: [4, 12]}
