# Section VI-A2 of the weighted SPICE paper: 30 targets, four of them off the grid.
_target_: unfold.scenes.RadarScene
waveform: pmcw
samples: 31
chirps: 64
oversample: [4, 5]
targets: 30
strength: [0.1, 1.0]
off_grid: 0.1333
threshold: levels
varies: chirp
snr: 15
