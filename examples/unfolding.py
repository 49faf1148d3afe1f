"""What training changes.

The model ``rocs-paper`` is the published ROCS iteration, cut to a few steps, with a step size and a
slope learned for each. The plots show those constants, and the error after each step.
"""

import matplotlib.pyplot as plt

import unfold

learned, tuned = unfold.load("rocs-paper"), unfold.load("rocs-paper-tuned")
solvers = {"the paper's": unfold.ROCS(5, iterations=learned.layers), "tuned": tuned}
solvers["learned"] = learned
test = unfold.scenes.SparseScene(flips=0.1, shared_matrix=True).sample(64, seed=1)
layers = range(1, learned.layers + 1)

figure, (step, slope, error) = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for (label, solver), colour in zip(solvers.items(), ("#12b5cb", "#f9ab00", "#425066"), strict=True):
    history = solver(**test.inputs, history=True).history
    errors = [(result.x - test.truth["x"]).norm(dim=1).mean() for result in history]
    print(f"{label}: an error of {errors[-1]:.3f} after {len(errors)} steps")
    constants = [solver.schedule(layer - 1) for layer in layers]
    step.semilogy(layers, [float(each.step) for each in constants], ".-", color=colour)
    slope.semilogy(layers, [float(each.slope) for each in constants], ".-", color=colour)
    error.semilogy(layers, errors, ".-", color=colour, label=label)

full = (unfold.ROCS(5)(**test.inputs).x - test.truth["x"]).norm(dim=1).mean()
print(f"the paper's: an error of {full:.3f} after 1,000 steps")
error.axhline(full, color="#12b5cb", linestyle="--", label="the paper's, 1,000 steps")
step.set(title="step size η", xlabel="layer")
slope.set(title="slope c", xlabel="layer")
error.set(title="mean error", xlabel="layer")
figure.legend(loc="outside upper center", ncols=4)
figure.savefig("unfolding.png")
