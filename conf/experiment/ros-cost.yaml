# @package _global_
# RoS paper, Table I: the operations of ten steps, with as many snapshots as sensors.
defaults:
  - override /solver: ros

title: ros-cost
sweep:
  key: scene.sensors
  values: [16, 32, 64]
  label: sensors and snapshots
  metrics: [mflops]
  log: true
scene: {snapshots: "${scene.sensors}"}
cost: true
columns: [steps, mflops]
trials: 2
models:
  classical: {iterations: 10}
  classical-cut: null
  tuned: null
  unfolded: null
  complex-biht: {_target_: unfold.baselines.ComplexBIHT, iterations: 10}
  l21-likelihood: {_target_: unfold.baselines.L21Likelihood, iterations: 10}
  ogir: {_target_: unfold.baselines.OGIR, iterations: 10}
