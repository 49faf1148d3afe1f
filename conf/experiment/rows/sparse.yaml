# @package _global_
# One matrix serves each batch of 50. AOP is told the true share of flips.
scene:
  shared_matrix: true
trials: 100
models:
  classical: {trials: 50}
  untrained: null
  biht-l1: {_target_: unfold.baselines.BIHT, norm: 1, step: 1.0}
  biht-l2: {_target_: unfold.baselines.BIHT, norm: 2, step: 4.0}
  aop: {_target_: unfold.baselines.AOP, flips: "${scene.flips}", norm: 1, step: 4.0}
