_target_: unfold.scenes.OneBitScene
sensors: [28, 72]
snapshots: [16, 64]
sources: [1, 4]
sector: [-60, 60]
separation: 8
strength: [1, 2]
coherent: 0.6
snr: [-7, 12]
threshold: [gaussian, gaussian, uniform, zero]
