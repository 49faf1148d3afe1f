# @package _global_
# CFN-AO paper, Table 1: the time of one problem at a time.
defaults:
  - cfn-ao-noise

title: cfn-ao-time
sweep:
  metrics: [time_ms]
columns: [steps, time_ms]
trials: 10
batch_size: 1
models:
  bound: null
