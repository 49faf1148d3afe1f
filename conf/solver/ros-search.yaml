# @package _global_
# The form of `ros` that stays on its grid, and has an outlier step.
defaults:
  - ros
  - _self_

name: ros-search
solver: {preset: search, layers: 8}
loss: {count_weight: 0.1}
