defaults:
  - _self_
  - common

device: cpu
sections: [rivals, live, large, kernels, scale, tiles, frames, codes, steps]  # and the slow `compile`
methods: [rocs, ros, rocs-doa, spice, likes, slim, slim-fast, iaa, toybar, cfn-ao]
budget: 3.0  # seconds of repeats for each median
output: runs/benchmark
