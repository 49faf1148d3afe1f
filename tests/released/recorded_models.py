"""What the solvers of release c6f435a gave. To record again, run this file with it on the path."""

from pathlib import Path

import numpy as np
import torch
from recorded import FRAME, SCENES, SHIPPED

import unfold

HERE = Path(__file__).parent / "c6f435a"
SCENE_OF = SCENES | {"slim-fast": FRAME}
SHORT = {"mode": "classical", "iterations": 60}
# The steep tanh of ROCS and RoS amplifies rounding, so those take few steps or a gentle slope.
PRINTED = {"mode": "classical", "literal": True, "iterations": 3}
GENTLE = SHORT | {"slope": 300.0}
# The name of a case is its model, then how it is run.
CASES = {f"{name}{twin}/as saved": {} for name in SCENE_OF for twin in ("", "-tuned")} | {
    "ros/classical": SHORT,
    "ros/printed": PRINTED,
    "ros/drifting": SHORT | {"drift": 1.0, "sidelobe": 0.3, "outliers_first": True},
    "ros/searching": {"mode": "classical", "preset": "search", "iterations": 8},
    "rocs/classical": GENTLE,
    "rocs/printed": PRINTED,
    "rocs/mixed": GENTLE | {"normalise": True, "floor": 2.0, "flagged": "disagreements"},
    "rocs-doa/classical": GENTLE,
    "rocs-doa/printed": PRINTED,
    "rocs-doa/drifting": {"mode": "classical", "preset": "network", "iterations": 10},
    "slim/classical": SHORT,
    "slim/refined": {"refine": True},
    "likes/classical": SHORT,
    "iaa/classical": SHORT,
    "spice/classical": SHORT,
    "slim-fast/refined": {"refine": True},
    "toybar/classical": SHORT | {"starts": 3},
    "toybar/refined": {"refine": True},
    "cfn-ao/classical": {"mode": "classical"},
    "cfn-ao/printed": {"mode": "classical", "literal": True},
    "cfn-ao/refined": {"refine": True},
    "cfn-ao-indoor/refined": {"refine": True},
}


def solve(case):
    """The fields of a result on two problems, in double precision."""
    model = case.split("/")[0]
    name = model.removesuffix("-tuned")
    batch = SCENE_OF[name].sample(2, 0)
    setup = {k: v for k, v in batch.setup.items() if (name, k) != ("ros", "sources")}
    if "radar" in setup and name != "slim-fast":
        setup["tolerance"] = 1e-11
    solver = unfold.load(SHIPPED / f"c6f435a/{model}.json", **setup, **CASES[case])
    wide = {k: v.to(torch.promote_types(v.dtype, torch.float64)) for k, v in batch.inputs.items()}
    return {k: v.numpy() for k, v in vars(solver(**wide)).items() if torch.is_tensor(v)}


if __name__ == "__main__":
    fields = {f"{case}/{field}": value for case in CASES for field, value in solve(case).items()}
    np.savez_compressed(HERE / "results.npz", **fields)
