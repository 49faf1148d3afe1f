defaults:
  - cfn-ao-indoor
