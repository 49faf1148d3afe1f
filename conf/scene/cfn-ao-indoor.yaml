_target_: unfold.scenes.AnchorScene
anchors: [4, 8]
blocked: [0.1, 0.6]
excess: [0.1, 0.8]
sigma: [0.2, 1.2]
