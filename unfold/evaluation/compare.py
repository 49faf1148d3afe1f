"""Monte Carlo comparison on held-out problems: one setting, or a sweep."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from torch import nn
from tqdm import tqdm

from unfold.core import checks
from unfold.errors import InputError
from unfold.evaluation import folders, plots, report, tables, tradeoff
from unfold.evaluation.board import FINAL, SCORES, VERDICT, Board, layer_curves, overview
from unfold.evaluation.cost import costs
from unfold.evaluation.progress import Progress
from unfold.evaluation.scores import (
    Difference,
    Scores,
    difference,
    headline,
    merge,
    over_seeds,
    verdict,
)
from unfold.evaluation.trials import AnySolver, Metrics, batches, evaluate
from unfold.files import atomic, check_destination
from unfold.models import checkpoints
from unfold.models.plain import as_solver
from unfold.scenes.base import TEST, Batch, Scene

Row = dict[str, Any]
Bound = Callable[[Batch], Scores]
Models = Mapping[str, nn.Module | Sequence[nn.Module] | Bound]
# Ends the names of the TensorBoard files written here. No others are ever deleted.
MARK = ".unfold-compare"
# The curves by layer keep every step's result, so they use no more problems than this.
CURVE_PROBLEMS = 16
TEXTS = (".tex", ".md")
PICTURES = (".pdf", ".svg", ".png")
SUFFIXES = (*TEXTS, ".csv", *PICTURES)


@dataclass
class Sweep:
    """A comparison repeated at several values of something.

    Attributes:
        label: What is swept, for the plot's axis.
        points: For each value, the arguments of :func:`compare` that differ there: ``models``,
            ``scene``, ``metrics``, ``trials``, ``limits``, ``batch_size`` or ``seed``.
        metrics: Those to plot. By default the headline error.
        log: Whether the axis is logarithmic.
    """

    label: str
    points: Mapping[Any, Mapping[str, Any]]
    metrics: Sequence[str] = ()
    log: bool = False


@dataclass
class Comparison:
    """What :func:`compare` found.

    Attributes:
        rows: For each model, and each value of a sweep, the scores with their 95 % intervals, and
            in ``vs_best`` and ``standing`` the paired difference from the lowest headline error.
        findings: Who wins, and with ``budgets`` each speed-up at equal error, in words.
        tradeoff: With ``budgets``, each model's error and time at each of them.
    """

    rows: list[Row]
    findings: list[str]
    tradeoff: list[Row]
    _draw: Callable[[], Figure] = field(repr=False)
    _scores: Mapping[Any, Mapping[str, Scores]] = field(default_factory=dict, repr=False)
    _inputs: Sequence[Path] = field(default=(), repr=False)
    _swept: str = field(default="value", repr=False)

    def table(self, columns: Sequence[str] | None = None) -> str:
        """The rows as Markdown. Three metrics show their intervals, or all chosen ``columns``."""
        return report.markdown(self.rows, columns)

    def difference(
        self, one: str, other: str, metric: str | None = None, at: Any = None
    ) -> Difference:
        """``one``'s score less ``other``'s, with ``value``, ``low``, ``high`` and ``real``.

        Args:
            one, other: Two of the models.
            metric: By default the headline error.
            at: The value of a sweep.
        """
        models = _chosen("at", at, self._scores)
        ours, theirs = (_chosen("a model", name, models) for name in (one, other))
        metric = metric or next(iter(ours))
        return difference(*(_chosen("metric", metric, scores) for scores in (ours, theirs)))

    def plot(self) -> Figure:
        """The scores against the swept value, error against time, or else the overview."""
        return self._draw()

    def save(self, path: str | Path, columns: Sequence[str] | None = None) -> None:
        """Write the table as ``.tex`` or ``.md``, all rows as ``.csv``, or draw the figure.

        Args:
            path: For the figure it ends in ``.pdf``, ``.svg`` or ``.png``.
            columns: Those of a ``.tex`` or ``.md`` table, as for :meth:`table`.
        """
        suffix = check_destination(path, SUFFIXES, self._inputs).suffix.lower()
        if suffix in TEXTS:
            is_tex = suffix == ".tex"
            text = report.latex(self.rows, columns, self._swept) if is_tex else self.table(columns)
            with atomic(path) as temporary:
                temporary.write_text(f"{text}\n", "utf-8")
        elif columns is not None:
            raise InputError(f"columns are chosen for {' and '.join(TEXTS)}, and not for {suffix}")
        elif suffix in PICTURES:
            plots.save(self.plot(), path)
        else:
            tables.write_csv(self.rows, path)

    def _repr_markdown_(self) -> str:
        return "\n\n".join([self.table(), *self.findings])


def _chosen(what: str, key: Any, among: Mapping[Any, Any]) -> Any:
    if key not in among:
        raise InputError(f"{what} must be one of {', '.join(map(repr, among))}, got {key!r}")
    return among[key]


def compare(
    models: Models,
    scene: Scene,
    *,
    metrics: Metrics,
    trials: int = 200,
    limits: Mapping[str, int] | None = None,
    batch_size: int = 50,
    seed: int = 0,
    budgets: Sequence[int] | None = None,
    sweep: Sweep | None = None,
    output: str | Path | None = None,
    settings: Mapping[str, Any] | None = None,
    identity: str | None = None,
    cost: bool = False,
) -> Comparison:
    """Score every model on the same problems, which no training has seen.

    Args:
        models: By name, solvers or other modules, or bounds from
            ``unfold.evaluation.bound_scores``. A solver runs on its own device, with the array,
            radar or sparsity of each batch. A list holds one model's trainings with several seeds.
        scene: Draws the problems.
        metrics: Takes a result and its batch, and gives one number for each problem, or a
            dictionary of such tensors. The first is the headline error; lower is better.
        trials: The number of problems.
        limits: For a slow model, by name, a lower number.
        batch_size: How many problems are solved at once.
        seed: Decides the problems.
        budgets: Numbers of steps at which to measure error against time.
        sweep: Repeats the comparison at several values of something.
        output: A folder for the table, the plots and the TensorBoard runs. None writes nothing.
        settings: Shown as hyperparameters in TensorBoard.
        identity: Any text that stands for these arguments. If an interrupted comparison in
            ``output`` had the same, its finished rows are kept unless their model has changed.
        cost: Adds each model's ``parameters``, its ``mflops`` for a problem, and ``training_s``.
    """
    usual = _Point(models, scene, metrics, trials, limits or {}, batch_size, seed)
    if budgets and sweep:
        raise InputError("budgets needs a single setting, and this is a sweep; leave one out")
    budgets = [checks.count("budgets", budget) for budget in budgets or ()]
    points = _points(usual, sweep) if sweep else {None: usual}
    if not any(point.solvers() for point in points.values()):
        raise InputError("models has no solver to compare; keep at least one row")
    folder = None if output is None else Path(output)
    with ExitStack() as stack:
        if folder:
            stack.enter_context(folders.claimed(folder))
            _check_folder(folder)
        progress = Progress(folder, identity)
        scores = _score(points, progress)
        rows = [
            ({"value": value} if sweep else {}) | row
            for value, point in points.items()
            for row in point.rows(scores[value], cost)
        ]
        board = stack.enter_context(closing(_fresh_board(folder))) if folder else None
        if folder:
            tables.write_csv(rows, folder / "results.csv")
        if sweep:
            outcome = _swept(rows, sweep, board)
        else:
            outcome = _single(rows, scores[None], usual, budgets, board, settings or {})
        progress.finish()
    inputs = [path for point in points.values() for path in point.scene.files_read()]
    return replace(outcome, _scores=scores, _inputs=inputs)


@dataclass
class _Point:
    """The arguments of a comparison at one setting."""

    models: Models
    scene: Scene
    metrics: Metrics
    trials: int
    limits: Mapping[str, int]
    batch_size: int
    seed: int

    def __post_init__(self) -> None:
        checks.instance("models", self.models, Mapping, "a dictionary of solvers by name")
        checks.instance("scene", self.scene, Scene, "an unfold.scenes.Scene")
        checks.count("trials", self.trials)
        checks.count("batch_size", self.batch_size)
        self.runs = {name: _runs(name, model) for name, model in self.models.items()}
        if unknown := self.limits.keys() - self.models.keys():
            raise InputError(f"limits names {min(unknown)}, which is not among the models")

    def solvers(self) -> dict[str, AnySolver]:
        """The models that are no bounds. The first seed stands for a model that has several."""
        return {name: runs[0] for name, runs in self.runs.items() if runs}

    def problems(self, trials: int) -> Iterator[Batch]:
        return batches(self.scene, trials, self.batch_size, (TEST, self.seed))

    def scores(self, name: str) -> Scores:
        """One model's scores on every problem."""
        trials = min(self.trials, checks.count("trials", self.limits.get(name, self.trials)))
        if runs := self.runs[name]:
            return over_seeds([evaluate(run, self.problems(trials), self.metrics) for run in runs])
        bound: Any = self.models[name]
        return merge(map(bound, self.problems(trials)))

    def rows(self, scores: Mapping[str, Scores], cost: bool) -> list[Row]:
        rows, solvers = report.rows_of(scores), self.solvers()
        for row in rows:
            if cost and row["model"] in solvers:
                row |= costs(solvers[row["model"]], next(self.problems(row["trials"])))
        return rows


def _runs(name: str, model: Any) -> list[AnySolver]:
    """A row's solver for each of its seeds. A bound has none."""
    if isinstance(model, list | tuple) and model:
        return [as_solver(each, f"each seed of the model {name}") for each in model]
    if not callable(model) or isinstance(model, type):
        raise InputError(
            f"the model {name} must be a solver, a module or a bound, such as a run's .model; "
            f"got {model!r}"
        )
    return [as_solver(model)] if isinstance(model, nn.Module) else []


def _points(usual: _Point, sweep: Sweep) -> dict[Any, _Point]:
    names = [each.name for each in fields(usual)]
    for changes in sweep.points.values():
        checks.instance("a sweep's point", changes, Mapping, "a dictionary such as {'scene': ...}")
        if unknown := changes.keys() - set(names):
            raise InputError(f"a sweep can change {', '.join(names)}; not {min(unknown)}")
    return {value: replace(usual, **changes) for value, changes in sweep.points.items()}


def _score(points: Mapping[Any, _Point], progress: Progress) -> dict[Any, dict[str, Scores]]:
    """At each point, every model's scores."""
    scores: dict[Any, dict[str, Scores]] = {value: {} for value in points}
    work = [(value, point, name) for value, point in points.items() for name in point.models]
    for value, point, name in tqdm(work, desc="compare", disable=None):
        prints = list(map(_fingerprint, point.runs[name])) if progress.path else None
        key = json.dumps([str(value), name, prints])
        if key not in progress.scores:
            progress.add(key, point.scores(name))
        scores[value][name] = progress.scores[key]
    return scores


def _fingerprint(model: AnySolver) -> str | None:
    """None for what no file can have changed: a solver that cannot be saved."""
    try:
        return checkpoints.fingerprint(model)
    except InputError:
        return None


def _single(
    rows: list[Row],
    scores: Mapping[str, Scores],
    point: _Point,
    budgets: Sequence[int],
    board: Board | None,
    settings: Mapping[str, Any],
) -> Comparison:
    solvers = point.solvers()
    winner = verdict({name: headline(scores[name]) for name in solvers})
    shown = min(point.trials, point.batch_size, CURVE_PROBLEMS)
    problems = list(point.problems(shown))
    compared = [row for row in rows if row["model"] in solvers]
    title = f"{winner}\n{point.trials} test problems; the curves by layer use {shown}"
    if board:
        shown_settings = {"seed": point.seed, **settings}
        board.report(solvers, compared, problems, point.metrics, shown_settings, title)
    if not budgets:

        def draw() -> Figure:
            return overview(compared, layer_curves(solvers, problems, point.metrics), "")

        return Comparison(rows, [winner], [], draw)
    timed, everything = list[Row](), list(point.problems(point.trials))
    for name, solver in tqdm(solvers.items(), desc="budgets", disable=None):
        if name != "classical-cut" or len(solvers) == 1:
            timed += tradeoff.measure(name, solver, budgets, everything, point.metrics)
    findings = [winner, *tradeoff.speed_ups(timed, solvers)]
    outcome = Comparison(rows, findings, timed, partial(plots.tradeoff, timed, list(timed[0])[2]))
    if board:
        tables.write_csv(timed, board.folder / "tradeoff.csv")
        plots.save(outcome.plot(), board.folder / "tradeoff.png")
    return outcome


def _swept(rows: list[Row], sweep: Sweep, board: Board | None) -> Comparison:
    _value, _model, headline_error, *_ = next(row for row in rows if "time_ms" in row)
    metrics = list(sweep.metrics) or [headline_error]
    draw = partial(plots.sweep, rows, sweep.label, metrics, sweep.log)
    outcome = Comparison(rows, [], [], draw, _swept=sweep.label)
    if board is None:
        return outcome
    figure, values = outcome.plot(), list(sweep.points)
    plots.save(figure, board.folder / "comparison.png")
    board.figure(f"{VERDICT}/summary", figure)
    whole = all(isinstance(value, int) for value in values)
    section = f"{SCORES}, against {sweep.label if whole else 'the points of the sweep'}"
    if len(values) > 1:
        for row in rows:
            step = row["value"] if whole else values.index(row["value"])
            scores = {key: value for key, value in report.brief(row).items() if key != "value"}
            board.scores(row["model"], scores, step, section.replace("/", " per "))
    return outcome


def _check_folder(folder: Path) -> None:
    if any((folder / name).exists() for name in ("last.json", "best.json", "model.json")):
        raise InputError(
            f"{folder} holds a training run, whose charts would be lost; choose another output"
        )
    ours = {
        "results.csv": (b"model,", b"value,model,"),
        "tradeoff.csv": (b"model,",),
        "progress.json": (b'{"version": ',),
    }
    for name, starts in ours.items():
        if (folder / name).exists() and not (folder / name).read_bytes().startswith(starts):
            raise InputError(f"{folder / name} is not from a comparison; choose another output")


def _fresh_board(folder: Path) -> Board:
    """The folder's TensorBoard runs, without the charts of an earlier comparison."""
    for runs in ("*", f"{FINAL}/*"):
        for old in folder.glob(f"{runs}/events.out.tfevents.*{MARK}"):
            old.unlink()
    return Board(folder, MARK)
