# The ROCS paper's array, over the sources and SNRs of its figures.
_target_: unfold.scenes.OneBitScene
sensors: 20
snapshots: 32
sources: [1, 5]
sector: [-58, 58]
separation: 8
threshold: zero
tell_count: true
snr: [-5, 20]
