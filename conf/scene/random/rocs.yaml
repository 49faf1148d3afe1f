_target_: unfold.scenes.SparseScene
measurements: 1000
unknowns: 2000
sparsity: [3, 7]
flips: [0.0, 0.22]
shared_matrix: true
