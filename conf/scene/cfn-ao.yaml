# Section 4.1 of the CFN-AO paper. `target: null` puts the target anywhere within 600 m.
_target_: unfold.scenes.BistaticScene
target: [300, 200]
noise: exponential
sigma: 100
