# @package _global_
# ROCS paper, Fig. 4.
defaults:
  - rows/sparse
  - override /solver: rocs

title: rocs-flips
sweep:
  key: scene.flips
  values:
    # Without flips, BIHT does best with much longer steps.
    - {label: 0.0, set: {scene.flips: 0.0, models.biht-l1.step: 10, models.biht-l2.step: 30}}
    - 0.1
    - 0.2
  label: share of flipped signs
  metrics: [error]
trials: 200
models:
  classical: {trials: 200}
