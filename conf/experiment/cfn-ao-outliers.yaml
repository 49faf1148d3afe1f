# @package _global_
# CFN-AO paper, Fig. 5.
defaults:
  - rows/ranges
  - override /solver: cfn-ao

title: cfn-ao-outliers
sweep:
  key: scene.sigma
  values: [1, 10, 30, 100, 1000, 10000]
  label: σ of the outliers (m)
  metrics: [rmse]
  log: true
