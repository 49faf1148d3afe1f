# Section III-B of the ROCS paper. The fourth and fifth angle are those of its Fig. 9.
_target_: unfold.scenes.OneBitScene
sensors: 20
snapshots: 32
angles: [-30, 5, 20, -15, 30]
sources: 3
jitter: 0.0
coherent: 0.0
threshold: zero
tell_count: true
snr: 0
