# Section IV-A of the RoS paper. The fourth and fifth angle are those of its Fig. 10.
_target_: unfold.scenes.OneBitScene
sensors: 60
snapshots: 64
angles: [40.2, -30.5, 5.1, -20.3, 20.7]
magnitudes: [1.0, 1.4, 1.8, 1.2, 1.6]
sources: 3
jitter: 0.0
coherent: 1.0
threshold: gaussian
snr: 0
