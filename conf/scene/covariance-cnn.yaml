defaults:
  - rocs-doa
