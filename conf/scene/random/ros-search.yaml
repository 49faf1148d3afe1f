defaults:
  - random/ros@_here_
