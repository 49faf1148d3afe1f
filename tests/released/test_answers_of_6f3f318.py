"""Release 6f3f318's models give what they gave, and no default has become less right.

A default may give another answer only if that is at least as near the truth, over many problems.
So retraining a model changes nothing here, and neither a record nor a tolerance is to be edited.
"""

import numpy as np
import pytest
from recorded_answers import CASES, FILE, LINES, RELEASE, loaded, printed

from unfold.models import checkpoints

THEN = dict(np.load(FILE))
# Each tolerance is a share of the field's largest value. It is about ten times or more what changed
# when torch, MKL and OpenBLAS used their plainest kernels. `conftest` fixes the threads.
DOUBLE, SINGLE = 1e-10, 1e-5
LOOSER = {
    "conjugate gradients stop at a residual of 1e-11, and the layers amplify that": (
        1e-8,
        [f"load {name}" for name in ("spice", "likes", "slim", "iaa")],
    ),
    "a fit that stops on its cost fixes the unknowns to the root of the rounding": (
        1e-7,
        ["load cfn-ao, refined", "load cfn-ao-indoor, refined", "locate"],
    ),
    "conjugate gradients stop at 3e-4, a step sooner or later": (1e-3, ["image"]),
    "in single precision, twenty layers with momentum amplify rounding": (
        1e-3,
        ["doa of magnitudes"],
    ),
}


def tolerance(name):
    looser = [share for share, names in LOOSER.values() if name.startswith(tuple(names))]
    return max([SINGLE if name.startswith("doa") else DOUBLE, *looser])


def differences(name, now):
    """The fields that differ from the record by more than rounding. Fields may be added."""
    fields = {key.split("/")[1]: then for key, then in THEN.items() if key.startswith(f"{name}/")}
    assert len(fields) >= 4
    return {
        field: (now.get(field), then)
        for field, then in fields.items()
        if field not in now or not is_same(now[field], then, tolerance(name))
    }


def is_same(now, then, share):
    if now.shape != then.shape or then.dtype.kind not in "fc":
        return np.array_equal(now, then)
    largest = abs(then[np.isfinite(then)]).max(initial=0)
    return np.allclose(now, then, rtol=0, atol=share * largest, equal_nan=True)


def is_as_right(now, then):
    """The mean error has risen by no more than chance explains, and by at most a quarter."""
    rise = now - then
    chance = 2 * rise.std(ddof=1) / np.sqrt(len(rise))
    return rise.mean() <= min(chance, then.mean() / 4) + SINGLE * then.mean()


def released(model):
    return f"{model}@{RELEASE}"


@pytest.mark.parametrize("name", CASES)
def test_a_released_model_gives_what_it_gave(name):
    case = CASES[name]
    assert differences(name, case.answer(released(case.model))) == {}


@pytest.mark.parametrize("line", LINES)
def test_a_command_prints_what_it_printed(line):
    flag = f" --model {released(LINES[line])}" if LINES[line] else ""
    assert differences(line, printed(line + flag)) == {}


def may_have_changed(case):
    """A command makes choices of its own, while `load` gives what the model's file holds."""
    same_file = checkpoints.read(case.model) == checkpoints.read(released(case.model))
    return case.solve is not loaded or not same_file


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if may_have_changed(case)])
def test_a_default_is_unchanged_or_at_least_as_right(name):
    if differences(name, CASES[name].answer()):
        now, then = CASES[name].errors(), THEN[f"errors/{name}"]
        assert is_as_right(now, then), f"the mean error was {then.mean()}, and is {now.mean()}"


@pytest.mark.parametrize(
    ("name", "stand_in", "passes"),
    [("load rocs", "rocs-paper", False), ("load rocs-paper", "rocs", True)],
)
def test_a_worse_model_would_not_pass_as_a_default(name, stand_in, passes):
    assert differences(name, CASES[name].answer(released(stand_in)))
    assert is_as_right(CASES[name].errors(released(stand_in)), THEN[f"errors/{name}"]) == passes
