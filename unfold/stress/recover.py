"""``recover`` beside a greedy logistic fit. The error is the distance between unit vectors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from unfold.baselines import GreedyLogistic
from unfold.physics.quantizers import Quantizer, quantize
from unfold.stress.cases import Case, Job, Problem, Reply, Trial

Draw = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]
# An answer this far from the truth has lost a large entry, or gained one.
WRONG = 0.5


def gaussian(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """What the network was trained on."""
    return rng.standard_normal(shape)


def uniform(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Entries between 0 and 1."""
    return rng.random(shape)


def mask(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Zeros and ones, as a single-pixel camera has."""
    return 1.0 * (rng.random(shape) < 0.5)


def unequal_rows(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Rows whose lengths span 60 dB."""
    return gaussian(rng, shape) * 10 ** rng.uniform(-1.5, 1.5, (shape[0], 1))


def unequal_columns(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Columns whose lengths span 12 dB."""
    return gaussian(rng, shape) * 2 ** rng.uniform(-1, 1, shape[1])


def mostly_zeros(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """One entry in ten is not zero."""
    return gaussian(rng, shape) * (rng.random(shape) < 0.1)


def heavy_tails(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Entries without a variance."""
    return rng.standard_t(2, shape)


def correlated(rng: np.random.Generator, shape: tuple[int, int], by: float = 0.9) -> np.ndarray:
    """Neighbouring columns correlate ``by`` this much."""
    index = np.arange(shape[1])
    return gaussian(rng, shape) @ np.linalg.cholesky(by ** abs(index - index[:, None])).T


def low_rank(rng: np.random.Generator, shape: tuple[int, int], rank: int) -> np.ndarray:
    """Every column is a mixture of the same few."""
    return gaussian(rng, (shape[0], rank)) @ gaussian(rng, (rank, shape[1]))


def cosines(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """A cosine basis, sampled at random times."""
    return np.cos(np.pi * rng.random((shape[0], 1)) * np.arange(1, shape[1] + 1))


@dataclass(frozen=True)
class Signs:
    """Signs of a sparse vector with Gaussian entries.

    Attributes:
        matrix: Draws it, given its shape.
        shape: Measurements and unknowns.
        sparsity: The number of non-zeros.
        spare: How many more than that both methods are told.
        flips: The chance that a sign is flipped. At a half, the signs are noise alone.
        noise: Its RMS before the comparator, relative to the signal's.
        bits: Of the converter. The greedy fit gets the signs alone.
    """

    matrix: Draw = gaussian
    shape: tuple[int, int] = (400, 100)
    sparsity: int = 5
    spare: int = 0
    flips: float = 0.02
    noise: float = 0.0
    bits: int = 1

    def draw(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The signs or levels, the matrix and the vector."""
        matrix, x = self.matrix(rng, self.shape), np.zeros(self.shape[1])
        x[rng.choice(len(x), self.sparsity, replace=False)] = rng.standard_normal(self.sparsity)
        analog = matrix @ x
        analog += self.noise * np.sqrt(np.mean(analog**2)) * rng.standard_normal(len(analog))
        edges = Quantizer(self.bits).edges_for(np.sqrt(np.mean(analog**2)))
        flips = np.where(rng.random(len(analog)) < self.flips, -1, 1)
        y = flips * quantize(analog, edges=edges).numpy()
        return y, matrix, x / np.linalg.norm(x)

    def __call__(self, rng: np.random.Generator) -> Problem:
        """One problem."""
        y, matrix, x = self.draw(rng)
        told = self.sparsity + self.spare

        def judge(reply: Reply) -> Trial:
            error = float(np.linalg.norm(np.array(reply.fields["x"], float) - x))
            return Trial(
                error=error,
                wrong=error > WRONG,
                flagged=reply.fields.get("poor_fit", False),
                finite=bool(np.isfinite(error)),
            )

        def textbook() -> float:
            return float(np.linalg.norm(GreedyLogistic(told)(np.sign(y), matrix).x.numpy() - x))

        flags = ["--sparsity", str(told), *(["--bits", str(self.bits)] if self.bits > 1 else [])]
        job = Job("recover", {"y": y, "matrix": matrix}, flags)
        return Problem(job, judge, textbook)


def _case(name: str, signs: Signs, quick: bool = False, limit: str = "") -> Case:
    return Case(name, signs, negligible=0.005, quick=quick, limit=limit)


UNSEEN = "another support, which the search does not meet, can fit as well"
CASES = [
    _case("Gaussian", Signs()),
    _case("Gaussian, no flips", Signs(flips=0)),
    _case("Gaussian, 20 % flips", Signs(flips=0.2, shape=(1000, 100))),
    _case("Gaussian, the paper's size", Signs(flips=0.1, shape=(1000, 2000))),
    _case("noise before the comparator", Signs(flips=0, noise=0.5)),
    _case("sparsity overstated", Signs(spare=5)),
    _case(
        "few signs",
        Signs(shape=(60, 30), sparsity=2),
        limit=UNSEEN,
    ),
    _case("many non-zeros", Signs(shape=(2000, 200), sparsity=30)),
    _case("uniform", Signs(uniform)),
    _case("uniform, no flips", Signs(uniform, flips=0), quick=True),
    _case("0/1 mask", Signs(mask)),
    _case("0/1 mask, no flips", Signs(mask, flips=0)),
    _case("unequal rows", Signs(unequal_rows)),
    _case("unequal rows, no flips", Signs(unequal_rows, flips=0), quick=True),
    _case("unequal columns", Signs(unequal_columns)),
    _case("mostly zeros", Signs(mostly_zeros), limit="one flip can decide a ratio of entries"),
    _case("mostly zeros, no flips", Signs(mostly_zeros, flips=0)),
    _case("heavy tails", Signs(heavy_tails)),
    _case("correlated columns", Signs(correlated), quick=True),
    _case(
        "columns that correlate at 0.95",
        Signs(partial(correlated, by=0.95), (150, 100)),
        limit=UNSEEN,
    ),
    _case("columns that correlate at 0.99", Signs(partial(correlated, by=0.99)), limit=UNSEEN),
    _case("rank 10", Signs(partial(low_rank, rank=10))),
    _case("rank 15", Signs(partial(low_rank, rank=15))),
    _case("rank 20", Signs(partial(low_rank, rank=20)), limit=UNSEEN),
    _case("rank 25", Signs(partial(low_rank, rank=25), (150, 100)), limit=UNSEEN),
    _case("two bits", Signs(bits=2)),
    _case("two bits, loud noise", Signs(flips=0, noise=1.5, bits=2), limit=UNSEEN),
    _case("two bits, noise alone", Signs(flips=0, noise=100, bits=2)),
    _case("three bits, 0/1 mask", Signs(mask, bits=3)),
    _case("four bits, unequal rows", Signs(unequal_rows, bits=4)),
    _case("cosines", Signs(cosines)),
    _case("noise alone", Signs(flips=0.5), quick=True),
]
