"""Every model that a release shipped stays at hand, and a schedule can take any depth."""

import hashlib

import numpy as np
import pytest
from helpers import config

import unfold
from unfold.cli.train import train
from unfold.models import checkpoints, shipped
from unfold.models.depth import resampled

# Of `git show RELEASE:checkpoints/NAME.json` for all names in order.
DIGESTS = {
    "1bf904b": "f79730f9832589da",
    "c6f435a": "2baf5936bbf7da85",
    "6f3f318": "5733991d52f684db",
}


@pytest.mark.parametrize("release", shipped.RELEASES)
def test_a_release_keeps_the_models_that_it_shipped(release):
    names = [f"{name}@{release}" for name in shipped.names(release)]
    content = "".join(shipped.path_of(name).read_text() for name in names)
    assert hashlib.sha256(content.encode()).hexdigest()[:16] == DIGESTS[release]
    assert all(unfold.load(name).unfolded for name in names)


def test_a_wrong_pin_lists_the_right_ones():
    with pytest.raises(unfold.InputError, match=r"choose from slim-fast@c6f435a, slim-fast@6f3f"):
        unfold.load("slim-fast@1bf904b")


def test_an_old_state_dict_is_told_where_it_fits():
    state = unfold.load("ros@c6f435a").state_dict()
    with pytest.raises(RuntimeError, match=r'unfold\.load\("ros@c6f435a"\)'):
        unfold.load("ros").load_state_dict(state)


def test_a_command_takes_a_pinned_model(cli):
    cli("simulate", "doa", "capture.npz")
    pinned, by_path = (
        cli("doa", "capture.npz", "--no-refine", "--model", str(model))
        for model in ("ros@1bf904b", shipped.path_of("ros@1bf904b"))
    )
    assert pinned == by_path != cli("doa", "capture.npz", "--no-refine")


@pytest.mark.parametrize("layers", [2, 3, 9])
def test_a_ramp_stays_that_ramp_at_any_depth(layers):
    network = unfold.ROCS(3, mode="unfolded", layers=5, step=np.geomspace(8, 0.5, 5), floor=0)
    values = resampled(network, layers).schedule.learned()
    assert values["step"] == pytest.approx(np.geomspace(8, 0.5, layers))
    assert values["floor"] == [0] * layers


def test_a_shipped_model_starts_a_run_of_fewer_layers(tmp_path, no_report):
    tiny = ["epochs=1", "steps=1", "batch_size=2", "validation=2", "learning_rate=1e-9"]
    words = ["solver=ros", "start=ros", "solver.layers=8", *(f"training.{w}" for w in tiny)]
    model = unfold.load(train(config("train", tmp_path, *words), words))
    steps, then = model.schedule.learned()["step"], checkpoints.read("ros")["learned"]["step"]
    assert (model.layers, len(steps)) == (8, 8)
    assert (steps[0], steps[-1]) == pytest.approx((then[0], then[-1]), rel=1e-5)
