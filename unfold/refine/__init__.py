"""What every refinement shares.

``gauss_newton`` fits a fixed set of components, with the line search of ``descent``.
``components`` decides which components there are.

A fit is any dataclass whose tensors have one row for each problem of the batch.
"""
