# @package _global_
# `cfn-ao-paper` at the paper's scene, at the ends of its figures, and beyond them.
defaults:
  - override /solver: cfn-ao-paper

title: cfn-ao-range
sweep:
  values:
    - {label: the paper's, set: {}}
    - {label: gaussian 10, set: {scene.noise: gaussian, scene.sigma: 10}}
    - {label: mixture 126, set: {scene.noise: mixture, scene.sigma: 126}}
    - {label: exponential 1, set: {scene.sigma: 1}}
    - {label: exponential 10000, set: {scene.sigma: 10000}}
    - {label: laplace 100, set: {scene.noise: laplace}}
    - {label: laplace 10000, set: {scene.noise: laplace, scene.sigma: 10000}}
    - {label: anywhere, set: {scene.target: null}}
    - {label: "anywhere, 1000", set: {scene.target: null, scene.sigma: 1000}}
    - {label: "at (800, 0)", set: {scene.target: [800, 0]}}
    - {label: 3 × 3 stations anywhere, set: {scene.stations: 3, scene.target: null, scene.noise: gaussian, scene.sigma: 10}}
  label: scene
  metrics: [rmse]
trials: 1000
batch_size: 1000
models:
  classical-cut: null
  # Where the network's training starts: Chebyshev's four steps for curvatures from 0.08 to 1.
  cycle:
    _target_: unfold.CFNAO
    mode: unfolded
    preset: classical
    layers: 24
    relaxation: [1.0, 1.04, 8.69, 1.4, 2.75, 1.04, 8.69, 1.4, 2.75, 1.04, 8.69, 1.4, 2.75, 1.04, 8.69, 1.4, 2.75, 1.04, 8.69, 1.4, 2.75, 1.04, 8.69, 1.4]
