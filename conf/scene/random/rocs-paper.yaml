# The whole range of the paper's figures, and some smaller and noisier problems.
# One matrix serves a whole batch, which is far quicker.
_target_: unfold.scenes.Mixture
scenes:
  - &paper
    _target_: unfold.scenes.SparseScene
    measurements: 1000
    unknowns: 2000
    sparsity: [2, 10]
    flips: [0.0, 0.2]
    shared_matrix: true
  - {<<: *paper, sparsity: [2, 6], flips: [0.08, 0.2]}
  - {<<: *paper, sparsity: [3, 7], flips: [0.0, 0.02]}
  - {<<: *paper, measurements: 800, sparsity: [3, 7], flips: [0.05, 0.15]}
  - {<<: *paper, measurements: 1600, sparsity: [3, 7], flips: [0.05, 0.15]}
  - {<<: *paper, unknowns: 1000, sparsity: [10, 20], flips: [0.0, 0.12]}
  - {<<: *paper, measurements: 300, unknowns: 500, sparsity: [2, 6], flips: [0.0, 0.12]}
  - {<<: *paper, unknowns: 1000, sparsity: [3, 7], flips: 0.0, snr: [0, 20]}
