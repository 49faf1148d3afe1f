# Section VI-A1 of the weighted SPICE paper.
_target_: unfold.scenes.RadarScene
samples: 1024
oversample: 5
five_tones: true
jitter: 0.0
threshold: levels
varies: sample
snr: 20
