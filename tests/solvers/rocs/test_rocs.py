from helpers import scores

import unfold
from unfold import scenes
from unfold.evaluation.metrics import doa_metrics, sparse_metrics
from unfold.evaluation.models import variant

SPARSE = scenes.SparseScene(shared_matrix=True)


def test_unfolded_rocs_beats_its_own_start_and_the_cut_solver():
    def error(solver):
        return scores(solver, SPARSE, sparse_metrics, 100)["error"]

    network = unfold.load("rocs")
    assert error(network) < 0.032
    assert error(network) < 0.6 * error(unfold.ROCS(5, iterations=12))
    # The starting values suit the paper's scene, so learning has to show on another.
    other = scenes.SparseScene(1000, 1000, sparsity=18, flips=0.02, shared_matrix=True)
    ours, start = (
        scores(s, other, sparse_metrics, 100)["error"]
        for s in (network, variant(network, "untrained"))
    )
    assert ours < 0.9 * start


def test_the_network_parts_sources_that_the_beamformer_confuses():
    scene = scenes.OneBitScene(sensors=20, snapshots=32, angles=(0, 5.7), threshold="zero", snr=10)
    ours, beam = (
        scores(solver, scene, doa_metrics, 60)["angle_mse_db"]
        for solver in (unfold.load("rocs-doa"), unfold.baselines.Beamformer(unfold.ULA(20), 2))
    )
    assert ours < beam - 2


def test_the_back_projection_starts_by_undoing_correlated_columns():
    scene = scenes.SparseScene(300, 100, 4, flips=0.05, correlation=0.9, matrix_seed=0)
    plain, whitened = (
        scores(
            unfold.ROCS(4, mode="unfolded", step=1.0, back_projection=size),
            scene,
            sparse_metrics,
            200,
        )
        for size in (None, 100)
    )
    assert whitened["error"] < 0.8 * plain["error"]
