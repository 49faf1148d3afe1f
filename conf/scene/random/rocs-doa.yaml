_target_: unfold.scenes.OneBitScene
sensors: [14, 32]
snapshots: [16, 48]
sources: [1, 5]
sector: [-60, 60]
separation: 11
strength: [1, 1.5]
coherent: 0.2
threshold: zero
tell_count: true
snr: [-3, 15]
