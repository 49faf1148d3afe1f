"""The one loop that retires finished problems, for the solvers and for the fits."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from unfold.core.batching import in_order, select, where
from unfold.numerics.tracing import is_tracing

Problem = TypeVar("Problem")
State = TypeVar("State")


class Outcome(NamedTuple, Generic[State]):
    """Where a batch ended: its state, and per problem the steps taken and whether it stopped."""

    state: State
    iterations: Tensor
    stopped: Tensor


def iterate(
    problem: Problem,
    state: State,
    step: Callable[[Problem, State, int], State],
    limit: int,
    *,
    like: Tensor,
    patience: int = 1,
    terminate: Callable[[Problem, State, State, int], Tensor | None] | None = None,
    observe: Callable[[Outcome[State]], None] | None = None,
) -> Outcome[State]:
    """Apply ``step`` up to ``limit`` times, dropping each problem when ``terminate`` says so.

    Args:
        problem: What stays fixed. Its tensors may be shared by the batch.
        state: What changes. Each of its tensors has one row per problem.
        step: Takes the problem, the state and the index of the step.
        limit: The most steps.
        like: A tensor with one row per problem, on the right device.
        patience: Look only every this many steps at which problems have stopped. Until then they
            are held where they stopped, so the outcome is the same.
        terminate: Takes the problem, the states before and after a step and its index. Gives
            ``(B,)`` booleans, or None on steps where it does not check.
        observe: Sees the whole batch after every step.
    """
    running = torch.arange(len(like), device=like.device)
    finished: list[tuple[Tensor, tuple[State, Tensor, Tensor]]] = []

    # Between two looks, a problem that has stopped is held, and counts the steps that it waits.
    waited, held = torch.zeros_like(running), torch.zeros_like(running, dtype=torch.bool)
    holding, steps = False, 0

    def whole() -> "Outcome[State]":  # torch.compile cannot evaluate the subscript.
        return Outcome(*in_order([*finished, (running, (state, steps - waited, held))]))

    for index in range(limit):
        previous, state, steps = state, step(problem, state, index), index + 1
        done = terminate(problem, previous, state, index) if terminate else None
        if holding:
            state, waited = where(held, previous, state), waited + held
        if done is not None and not is_tracing():
            held, holding = held | done, True
        gone = 0
        if holding and steps % patience == 0:
            holding, gone = False, int(held.sum())
        if observe:
            observe(whole())
        if gone == len(running):
            break
        if gone:
            order = held.to(torch.int8).argsort(stable=True)
            staying, leaving = order[:-gone], order[-gone:]
            ended = select(state, leaving), steps - waited[leaving], held[leaving]
            finished.append((running[leaving], ended))
            running, waited, held = running[staying], waited[staying], held[staying]
            problem, state = select(problem, staying), select(state, staying)
    return whole()


def until_done(
    state: State, step: Callable[[State, int], tuple[State, Tensor]], limit: int, like: Tensor
) -> tuple[State, Tensor]:
    """:func:`iterate` for a ``step`` that itself says which problems are done, as ``(B,)``.

    Returns:
        The last states, and ``(B,)`` whether each was done within ``limit`` steps.
    """
    outcome = iterate(
        (),
        (state, like.new_zeros(len(like), dtype=torch.bool)),
        lambda _, now, index: step(now[0], index),
        limit,
        like=like,
        terminate=lambda _, before, after, index: after[1],
    )
    return outcome.state[0], outcome.stopped
