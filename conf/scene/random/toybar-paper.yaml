# The whole range of the paper's figures, with the sources drawn at random.
_target_: unfold.scenes.Mixture
scenes:
  - &paper
    _target_: unfold.scenes.MagnitudeScene
    sensors: 20
    tilt: 20
    snapshots: 20
    sources: [2, 4]
    sector: [-50, 70]
    separation: 12
    snr: [10, 25]
  # Where the subspace start is weak: many sources, loud noise, and few snapshots.
  - {<<: *paper, sources: [4, 5]}
  - {<<: *paper, sources: 3, snr: [0, 6]}
  - {<<: *paper, sources: 3, snapshots: [5, 12]}
