defaults:
  - five-tones
