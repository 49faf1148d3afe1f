# @package _global_
# CFN-AO paper, Figs. 3 to 6: each noise model, with its σ in metres.
defaults:
  - rows/ranges
  - override /solver: cfn-ao

title: cfn-ao-noise
sweep:
  values:
    - {label: gaussian 10, set: {scene.noise: gaussian, scene.sigma: 10}}
    - {label: mixture 126, set: {scene.noise: mixture, scene.sigma: 126}}
    - {label: exponential 100, set: {scene.noise: exponential, scene.sigma: 100}}
    - {label: exponential 10000, set: {scene.noise: exponential, scene.sigma: 10000}}
    - {label: laplace 100, set: {scene.noise: laplace, scene.sigma: 100}}
    - {label: laplace 10000, set: {scene.noise: laplace, scene.sigma: 10000}}
  label: noise model
  metrics: [rmse]
