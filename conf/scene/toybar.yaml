# Section IV of the ToyBar paper.
_target_: unfold.scenes.MagnitudeScene
sensors: 20
tilt: 20
snapshots: 20
angles: [-30, -10, 50]
jitter: 0.0
snr: 15
