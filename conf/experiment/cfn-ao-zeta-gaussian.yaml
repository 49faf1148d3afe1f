# @package _global_
# CFN-AO paper, Fig. 1.
defaults:
  - cfn-ao-zeta

title: cfn-ao-zeta-gaussian
scene: {noise: gaussian, sigma: 10}
