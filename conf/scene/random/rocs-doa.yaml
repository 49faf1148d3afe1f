_target_: unfold.scenes.OneBitScene
sensors: [18, 32]
snapshots: [16, 48]
sources: [1, 4]
sector: [-60, 60]
separation: 15
strength: 1.0
coherent: 0.0
threshold: zero
tell_count: true
snr: [-5, 10]
