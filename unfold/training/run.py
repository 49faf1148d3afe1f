"""Training a network on a scene, beside its classical and hand-tuned rivals."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_only
from matplotlib.figure import Figure
from torch import nn

from unfold.core import checks
from unfold.core.solver import seeded
from unfold.errors import InputError
from unfold.evaluation import folders, plots, report
from unfold.evaluation.models import NoRival, runnable, variant
from unfold.evaluation.scores import Scores, headline, over_seeds, summarise, verdict
from unfold.evaluation.trials import AnySolver, Metrics, evaluate
from unfold.models import checkpoints
from unfold.models.plain import as_given, as_solver
from unfold.numerics.thresholds import widened
from unfold.scenes.base import Batch, Scene
from unfold.training import keeping, outside, resuming, starting, unlabelled
from unfold.training import trainer as trainers
from unfold.training.caller import Caller
from unfold.training.comparison import Comparison
from unfold.training.data import SceneData
from unfold.training.interruption import Interrupted, Signals
from unfold.training.module import DivergedError, Loss, Optimisation, Unfolding
from unfold.training.search import Budget, Search
from unfold.training.trainer_state import JsonCheckpoints

ADAM = partial(torch.optim.Adam, betas=(0.9, 0.99))
COSINE = torch.optim.lr_scheduler.CosineAnnealingLR


@dataclass
class Run:
    """A finished run. With several processes, all but the first have only ``folder`` and ``model``.

    Attributes:
        folder: Holds the models, the checkpoints and the TensorBoard runs.
        model: The network with the lowest validation error, as :func:`unfold.load` would give it.
        tuned: The hand-tuned rival, if there is one.
        rows: The scores of the model and its rivals on the validation problems.
        verdict: Who wins, and which epoch the model is from.
        classical: The classical rival, if there is one.
        outside: Their headline errors on a few scenes beyond the training range.
        models: The model of each seed, as one row for :func:`unfold.compare`. ``rows`` and
            ``verdict`` are over all seeds, and the other attributes are the first seed's.
    """

    folder: Path
    model: Any = field(repr=False)
    tuned: AnySolver | None = field(default=None, repr=False)
    rows: list[dict[str, Any]] = field(default_factory=list, repr=False)
    verdict: str = ""
    classical: AnySolver | None = field(default=None, repr=False)
    outside: list[dict[str, Any]] = field(default_factory=list, repr=False)
    _figure: Figure | None = field(default=None, repr=False)
    models: list[Any] = field(default_factory=list, repr=False)

    def table(self, columns: Sequence[str] | None = None) -> str:
        """The rows as Markdown, with 95 % intervals."""
        return report.markdown(self.rows, columns)

    def plot(self) -> Figure | None:
        """The figure that is saved as ``comparison.png``."""
        return self._figure

    def _repr_markdown_(self) -> str:
        return f"{self.table()}\n\n{self.verdict}"


def train(
    network: nn.Module | Callable[[], nn.Module],
    scene: Scene,
    *,
    loss: Loss,
    metrics: Metrics,
    epochs: int = 10,
    steps: int = 50,
    batch_size: int = 16,
    learning_rate: float = 0.03,
    learning_rates: Mapping[str, float] | None = None,
    validation: int = 128,
    validation_batch: int = 16,
    problems: int | None = None,
    seed: int = 0,
    seeds: int = 1,
    output: str | Path | None = None,
    resume: str | Path | None = None,
    optimizer: Callable[..., torch.optim.Optimizer] = ADAM,
    scheduler: Callable[..., Any] | None = COSINE,
    scheduler_interval: str = "step",
    trainer: trainers.Trainer | None = None,
    classical: Mapping[str, Any] | None = None,
    tuned: str | Path | AnySolver | None = "auto",
    search: bool = True,
    tuning: Mapping[str, Any] | None = None,
    caller: Caller | None = None,
) -> Run:
    """Train a copy of ``network`` on fresh problems from ``scene``.

    A search first finds the best ramp for each constant, which is the hand-tuned rival. Training
    starts from that rival, bends its ramps by a second search, and then follows the gradient.

    On Ctrl-C or SIGTERM the run is saved after the current step, and then ``KeyboardInterrupt``
    or ``SystemExit(143)`` is raised.

    Args:
        network: An unfolded solver or any other module, which is left as it is. A function that
            builds one lets each seed draw its own first weights.
        scene: Draws the problems.
        loss: Takes a result and its batch, and gives one number for each problem.
        metrics: Takes the same, and gives such a tensor or a dictionary of them. The first is
            the headline error, which chooses the best model; lower is better.
        epochs: How many there are. Each ends with a validation and a checkpoint.
        steps: Batches in an epoch.
        batch_size: Problems in a batch.
        learning_rate: For every parameter without a rate of its own.
        learning_rates: For ``constants``, ``adaptive``, ``weights``, or a parameter by name.
        validation: The number of validation problems.
        validation_batch: How many of them are solved at once.
        problems: The size of the training set. By default no problem is seen twice.
        seed: Decides the problems.
        seeds: Trains so many times, from ``seed`` on, with the same validation problems.
        output: The run's folder. By default a new one under ``runs``, or the resumed run's.
        resume: A run's folder or ``last.json``, to carry on with the same other arguments.
        optimizer: A class, or a ``functools.partial`` of one, without its rate.
        scheduler: Likewise, or None. ``T_max``, ``total_steps`` or ``total_iters`` is the length
            of the run unless it is given.
        scheduler_interval: Whether it advances every ``"step"`` or every ``"epoch"``.
        trainer: Arguments of Lightning's ``Trainer``, such as ``callbacks`` or ``max_time``.
        classical: Arguments of the classical rival.
        tuned: The hand-tuned rival. ``"auto"`` is what the search finds, which also tries the
            shipped rival of this form and depth; without a search it is that one. ``"fit"``
            always searches, and from the network alone. It may be a model, its file, or None.
        search: False starts the gradients from the network as it is.
        tuning: The search's ``steps`` (generations), ``rounds``, ``cautious``, and ``problems`` in
            a generation. By default it has a tenth of the training's steps, or none below 40.
        caller: For programs that wrap this function, as the command line does.
    """
    checks.instance("scene", scene, Scene, "an unfold.scenes.Scene")
    lightning_trainer = trainers.as_partial(trainer)
    double = trainers.is_double(lightning_trainer)
    checks.instance("search", search, bool, "True or False")
    total = checks.count("epochs", epochs) * checks.count("steps", steps)
    budget_of_search = Budget.following(total, batch_size, tuning or {})
    rates = dict(learning_rates or {})
    optimisation = Optimisation(learning_rate, optimizer, scheduler, scheduler_interval, rates)
    first = resuming.checkpoint_of(resume) if resume else None
    sittings, runs = list[_Sitting](), list[Run]()
    for repeat in range(checks.count("seeds", seeds)):
        sizes = batch_size, steps, validation, validation_batch
        data = SceneData(scene, seed, *sizes, double, repeat, problems)
        with seeded(data.seed):
            solver = _trainable(network, double)
        if caller is None:
            budget = {"epochs": epochs, "steps": steps, "batch_size": batch_size}
            budget |= {"validation": validation, "validation_batch": validation_batch}
            speeds = {"learning_rate": learning_rate, "learning_rates": rates}
            plan_of_run = budget | speeds | {"problems": problems}
            caller = Caller.in_python(solver, scene, seed, plan_of_run, first)
        if unlabelled.lacks_labels(data.validation[0]):
            caller.note(
                "the captures have no labels, so training scores measurements held out of each"
            )
            loss, metrics = unlabelled.held_out_loss, unlabelled.held_out_metrics
        module = Unfolding(solver, loss, metrics, optimisation)
        checkpoint = resuming.of_seed(first, repeat)
        saved = resuming.resumable(checkpoint) if checkpoint else {}
        plan = starting.Plan.of(solver, tuned, search, budget_of_search, saved, caller)
        rivals = _classical_rivals(solver, classical or {}, data.validation[0], caller)
        output = _folder(output, first, caller.name)
        # Callbacks keep state, such as the patience that is left.
        own_trainer = copy.deepcopy(lightning_trainer) if seeds > 1 else lightning_trainer
        with trainers.quiet():
            sittings.append(_Sitting(output, module, data, rivals, caller, saved.get("seconds", 0)))
            runs.append(sittings[-1].run(own_trainer, epochs, checkpoint, plan))
    run = replace(runs[0], models=[each.model for each in runs])
    if seeds == 1 or not run.rows:
        return run
    return _over_seeds(run, [sitting.comparison.scores for sitting in sittings])


def _over_seeds(run: Run, scores: Sequence[Mapping[str, Scores]]) -> Run:
    """The first seed's run with the table and the figure of all."""
    joined = {name: over_seeds([each[name] for each in scores]) for name in scores[0]}
    rows, errors = report.rows_of(joined), {name: headline(own) for name, own in joined.items()}
    title = f"{verdict(errors)}\nEach figure is the mean of {len(scores)} seeds"
    figure = plots.verdict(rows, list(rows[0])[1], {}, title)
    plots.save(figure, run.folder / "comparison.png")
    return replace(run, rows=rows, verdict=title, _figure=figure)


class _Sitting:
    """One stretch of a run: from its start or a checkpoint, to its end or an interruption."""

    def __init__(
        self,
        folder: Path,
        module: Unfolding,
        data: SceneData,
        rivals: dict[str, AnySolver],
        caller: Caller,
        seconds_before: float,
    ) -> None:
        self.root, folder = folder, checkpoints.seed_folder(folder, data.repeat)
        self.folder, self.module, self.data, self.caller = folder, module, data, caller
        self.watch = keeping.Stopwatch(seconds_before)
        self.solver, self.signals = module.solver, Signals()
        self.keeper = keeping.Keeper(folder, self._write, self.signals)
        self.comparison = Comparison(folder, data.validation, module.metrics, rivals)

    def run(
        self,
        trainer: partial[Any],
        epochs: int,
        checkpoint: Path | None,
        plan: starting.Plan,
    ) -> Run:
        self.made = dict(self.caller.provenance(self.folder))
        if self.data.repeat:
            self.made["repeat"] = self.data.repeat
        plugin = JsonCheckpoints(lambda: self._described(self.solver, self.made))
        callbacks = [self.watch, self.comparison, self.keeper]
        self.trainer = trainers.build(trainer, self.folder, epochs, callbacks, plugin)
        with ExitStack() as stack:
            if self.trainer.is_global_zero:
                stack.enter_context(folders.claimed(self.folder))
                resuming.check_folder(self.folder, checkpoint)
            stack.callback(self.comparison.board.close)
            stack.enter_context(self.signals.caught())
            try:
                if self.trainer.is_global_zero:
                    self._start(plan)
                self._fit(checkpoint if plan.is_resuming_steps else None)
                if not self.trainer.is_global_zero:
                    best = self.keeper.best(self.solver).requires_grad_(False)
                    return Run(self.folder, as_given(best))
                return self._finish()
            except Interrupted as interruption:
                if self.trainer.is_global_zero:
                    self._leave(checkpoint)
                raise interruption.usual() from None

    def _start(self, plan: starting.Plan) -> None:
        """Find the tuned rival and the start. Other processes wait, and get the start from DDP."""

        def save() -> None:
            if not plan.is_resuming_steps:
                self.watch.read()
                progress = {"budget": asdict(plan.budget), "history": search.history}
                document = self._described(self.solver, self.made)
                document |= {"search": progress, "trainer": None}
                checkpoints.write(document, self.folder / "last.json")

        search = Search(self.data, self.module.metrics, plan.budget, plan.history, save)
        tuned = plan.carry_out(self.solver.to(self.trainer.strategy.root_device), search)
        if tuned is not None and plan.owns_rival:
            # It travels inside every checkpoint, as the best model does.
            tuned.training_seconds = tuned.training_seconds or self.watch.read()
            self.made["tuned"] = checkpoints.describe(tuned)
            checkpoints.write(
                self.made["tuned"] | self.caller.provenance(None), self.folder / "tuned.json"
            )
        if tuned is not None:
            self.comparison.rivals["tuned"] = tuned

    def _fit(self, checkpoint: Path | None) -> None:
        if checkpoint and resuming.resumable(checkpoint)["version"] == 1:
            self._offer_earlier_best(checkpoint)
        try:
            with seeded(self.data.seed):
                self.trainer.fit(self.module, self.data, ckpt_path=checkpoint)
        except DivergedError as error:
            kept = self.folder / "last-good.json"
            if self.trainer.is_global_zero:
                self._write(self.solver, kept)
            raise InputError(
                f"{error}. The last good model is {kept}; try a lower learning_rate"
            ) from None
        self.signals.waiting = False
        if self.keeper.stopped_early and self.keeper.validated is None:
            self.caller.note("this run had stopped early, so nothing more was trained")

    def _finish(self) -> Run:
        best, data = self._keep_best(), self.data
        which = f"The network shown is {self.keeper.which(self.trainer)}"
        shown = {"solver": self.caller.name, **self.caller.settings}
        rows, title, figure = self.comparison.finish(best, which, shown, self.trainer.global_step)
        models = {k: v for k, v in self.comparison.rivals.items() if k != "classical-cut"}
        trials = 0 if data.repeat else data.trials // 4
        beyond = outside.rows(models, data.unlimited, self.module.metrics, trials, data.seed)
        best.requires_grad_(False)
        tuned, classical = models.get("tuned"), models.get("classical")
        return Run(self.folder, as_given(best), tuned, rows, title, classical, beyond, figure)

    def _leave(self, resumed: Path | None) -> None:
        """After an interruption, keep the best model so far and say how to go on."""
        last = self.root / "last.json"
        if not last.exists() and not resumed:
            self.caller.note("stopped before there was anything to save")
            return
        checkpoint = resumed if resumed and not last.exists() else last
        self.caller.note(f"the run is saved; to go on, {self.caller.how_to_resume(checkpoint)}")
        if self.signals.waiting:
            self._keep_best()

    def _keep_best(self) -> AnySolver:
        """Write ``model.json``. Steps since the latest validation get their chance first."""
        step = self.trainer.global_step
        # Lightning has moved the solver to the CPU, and the rivals were timed on the device.
        solver = self.solver.to(self.trainer.strategy.root_device)
        if self.keeper.validated != step:
            problems = self.data.validated(self.trainer.limit_val_batches)
            scores = evaluate(solver, problems, self.module.metrics)
            self.comparison.validated(summarise(scores), step)
            if self.keeper.offer(solver, headline(scores).value(), keeping.LAST_STEP):
                self._write(solver, self.folder / "best.json")
        best = self.keeper.best(solver)
        self._write(best, self.folder / "model.json")
        return best

    def _write(self, model: AnySolver, path: Path) -> None:
        checkpoints.write(self._described(model, self.caller.provenance(None)), path)

    def _described(self, model: AnySolver, provenance: Mapping[str, Any]) -> dict[str, Any]:
        model.training_seconds = self.watch.seconds
        return checkpoints.describe(model, **provenance)

    def _offer_earlier_best(self, last: Path) -> None:
        """A checkpoint of format 1 does not hold the best model, which may lie beside it."""
        own = self.solver.schedule.sharing, self.solver.layers
        for path in filter(Path.exists, (last, last.with_name("best.json"))):
            model = checkpoints.load(path)
            if (model.schedule.sharing, model.layers) == own:
                error = headline(evaluate(model, self.data.validation, self.module.metrics))
                self.keeper.offer(model, error.value(), keeping.BEFORE_RESUMING)


def _trainable(given: Any, double: bool) -> AnySolver:
    """A copy of the network that takes gradients, and is known to be saveable."""
    is_builder = callable(given) and not isinstance(given, nn.Module)
    network = as_solver(given() if is_builder else given, "network")
    if not network.unfolded:
        raise InputError("this solver is classical; train solver.unroll(layers)")
    checkpoints.checked(network)
    solver = copy.deepcopy(network)
    if not list(solver.parameters()):
        raise InputError(
            "every constant is frozen and there are no weights, so nothing can be trained"
        )
    # `load` gives a model without gradients. A choice of only some parameters is the user's.
    if not any(parameter.requires_grad for parameter in solver.parameters()):
        solver.requires_grad_()
    if double:
        for tensor in (*solver.parameters(), *solver.buffers()):
            tensor.data = widened(tensor.data)  # `.double()` would skip complex ones
    return solver.train()


def _classical_rivals(
    solver: AnySolver, classical: Mapping[str, Any], batch: Batch, caller: Caller
) -> dict[str, AnySolver]:
    """The classical solver at its own budget, and at the network's depth."""
    rivals = {}
    try:
        rivals["classical-cut"] = variant(solver, "cut")
        return {"classical": runnable(variant(solver, "classical", **classical), batch)} | rivals
    except NoRival as reason:
        caller.note(str(reason))
        return rivals


def _folder(output: str | Path | None, checkpoint: Path | None, name: str) -> Path:
    if output is not None:
        return Path(output)
    if checkpoint:
        return checkpoint.parent
    return own_folder(Path("runs", name, f"{datetime.now():%Y-%m-%d_%H-%M-%S}"))


def own_folder(folder: Path) -> Path:
    """``folder``, with a number if another run has it. Only the first process of a run writes."""
    return folder if rank_zero_only.rank else folders.fresh(folder)  # type: ignore[attr-defined]
