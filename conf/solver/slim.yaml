# @package _global_
defaults:
  - shared/weighted-spice

name: slim
