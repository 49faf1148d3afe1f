"""The likelihood fits that may follow a solver. A fit takes data and a start, and knows no solver.

Each kind of problem has a package, whose ``problem.py`` holds its input and its result.
They share ``gauss_newton``, which fits a fixed set of components with the line search of
``descent``, and ``components``, which decides which components there are.

A fit is any dataclass whose tensors have one row for each problem of the batch.
"""
