# Each process draws its own batches, so the batch size is per process.
defaults:
  - default
  - _self_

strategy: ddp
devices: 2
num_nodes: 1
