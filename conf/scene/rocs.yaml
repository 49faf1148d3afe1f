# Section III-A of the ROCS paper, with a fresh matrix for each trial.
_target_: unfold.scenes.SparseScene
measurements: 1000
unknowns: 2000
sparsity: 5
flips: 0.1
shared_matrix: false
