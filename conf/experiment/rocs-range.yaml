# @package _global_
# `rocs-paper` at the paper's scene, at the ends of its figures, and beyond them.
defaults:
  - override /solver: rocs-paper

title: rocs-range
sweep:
  values:
    - {label: the paper's, set: {trials: 300}}
    - {label: no flips, set: {scene.flips: 0.0}}
    - {label: 20 % flips, set: {scene.flips: 0.2}}
    - {label: 2 non-zeros, set: {scene.sparsity: 2}}
    - {label: 10 non-zeros, set: {scene.sparsity: 10}}
    - {label: 20 non-zeros, set: {scene.sparsity: 20}}
    - {label: 800 signs, set: {scene.measurements: 800}}
    - {label: "1,600 signs", set: {scene.measurements: 1600}}
    - {label: 300 × 500, set: {scene.measurements: 300, scene.unknowns: 500}}
  label: scene
  metrics: [error]
scene: {shared_matrix: true}
trials: 100
batch_size: 100
models:
  classical-cut: null
