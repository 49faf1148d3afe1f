defaults:
  - _self_
  - solver: ros
  - scene: ${solver}
  - experiment: null
  - common

checkpoint: ${name}  # a shipped name or a model file
seed: 0
trials: 200
batch_size: 50
device: cpu
output: runs/compare/${oc.select:title,${name}}

# A row is a `kind` of the checkpoint's solver with any of its arguments, or another solver by
# `_target_`. `trials` limits a slow row, and null removes one.
models:
  classical: {kind: classical}
  classical-cut: {kind: cut}
  untrained: {kind: untrained}
  unfolded: {kind: trained}
