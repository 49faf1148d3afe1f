from dataclasses import dataclass

import numpy as np
import torch

from unfold.refine.descent import Direction, descend


@dataclass
class Point:
    x: torch.Tensor


def test_a_newton_step_that_overshoots_is_shortened():
    """On sqrt(1 + x²) the full step goes from x to -x³."""

    def newton(point):
        step = -point.x * (1 + point.x**2)
        return Direction(
            lambda rows, length: Point((point.x + length * step)[rows]), point.x**2 * cost(point)
        )

    def cost(point):
        return (1 + point.x**2).sqrt()

    start = Point(torch.tensor([3.0, 0.0, -1.0, 0.2], dtype=torch.float64))
    end, settled = descend(start, cost, newton, 1e-12, 30)
    np.testing.assert_allclose(end.x, 0, atol=1e-5)
    assert settled.all()
    assert descend(start, cost, newton, 1e-12, 1)[1].tolist() == [False, True, False, False]
