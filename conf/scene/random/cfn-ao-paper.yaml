# The paper's stations and kinds of noise, with the target drawn among them and beyond them.
_target_: unfold.scenes.Mixture
scenes:
  - &paper
    _target_: unfold.scenes.BistaticScene
    target: null
    noise: [gaussian, mixture, exponential, laplace]
    sigma: [1, 10000]
    largest_dense: 130
  - {<<: *paper, extent: 900, noise: [exponential, laplace], sigma: [30, 10000]}
  - {<<: *paper, extent: 400, noise: [exponential, laplace]}
  - {<<: *paper, extent: 900, noise: gaussian, sigma: 10}
