_target_: unfold.scenes.OneBitScene
sensors: [16, 32]
snapshots: [16, 48]
sources: [1, 4]
sector: [-60, 60]
separation: 12
strength: [1, 1.3]
coherent: 0.1
threshold: zero
tell_count: true
snr: [-5, 12]
