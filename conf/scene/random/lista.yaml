defaults:
  - /scene/correlated@_here_
