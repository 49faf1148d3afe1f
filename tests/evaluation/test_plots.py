from unfold.evaluation import plots
from unfold.evaluation.style import USUAL, look

MODELS = ["iaa-classical", "iaa-unfolded", "full-iaa", "slim-classical", "periodogram", "bound"]


def rows(values):
    return [
        {"value": value, "model": model, "found": n, "found_low": n - 1, "found_high": n + 2}
        for value in values
        for n, model in enumerate(MODELS)
    ]


def test_every_model_of_a_sweep_has_its_own_line_in_greyscale():
    lines = plots.sweep(rows([0, 10]), "SNR", ["found"], log=False).axes[0].lines
    assert len({(line.get_marker(), line.get_linestyle()) for line in lines}) == len(MODELS)


def test_a_sweep_of_one_value_shows_its_intervals():
    lines = plots.sweep(rows([15]), "SNR", ["found"], log=False).axes[0].lines
    assert [list(line.get_xdata()) for line in lines[::2]] == [[n - 1, n + 2] for n in range(6)]


def test_a_model_looks_the_same_whatever_it_is_drawn_with():
    assert look("mine", ["gamp", "theirs", "mine"]) == look("mine") != look("theirs")
    assert look("gamp", list(USUAL)) == look("gamp")


def test_no_two_of_a_users_models_share_a_marker():
    names = [f"mine-{number}" for number in range(12)]
    assert len({look(name, names)["marker"] for name in names}) == 12
