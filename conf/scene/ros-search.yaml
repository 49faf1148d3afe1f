defaults:
  - ros
