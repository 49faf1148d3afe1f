defaults:
  - correlated
