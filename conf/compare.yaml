defaults:
  - _self_
  - solver: ros
  - scene: ${solver}
  - experiment: null
  - common

checkpoint: ${name}  # a shipped name or a model file
checkpoints: []  # more models or run folders, each a row
tuned: auto  # the hand-tuned rival: the one that belongs to the checkpoint, a model file, or null
budgets: null  # such as [1, 3, 10, 30], to draw error against time
ablate: false  # adds a row for each learned constant, fixed at its hand-tuned value
cost: false  # adds the parameters, the operations and the training time
columns: null  # those of the printed table and of a saved one, such as [error, time_ms]
save: []  # more files to write in `output`, such as [table.tex, figure.pdf]
seed: 0
seeds: 1  # for the rows that are trained here
trials: 200
batch_size: 50
device: cpu
output: runs/compare/${oc.select:title,${name}}

# A row is a `kind` of the checkpoint's solver with any of its arguments, or another solver by
# `_target_`, or is trained here by the overrides in its `train`. `trials`
# limits a slow row, and null removes one.
models:
  classical: {kind: classical}
  classical-cut: {kind: cut}
  untrained: null
  tuned: {kind: tuned}
  unfolded: {kind: trained}
