"""``python -m unfold.stress``. The status is 1 for an unknown fault, or a case that got worse."""

import argparse
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from unfold.errors import InputError
from unfold.evaluation import tables
from unfold.stress import COMMANDS, cases_of, packages, regressions, verdicts
from unfold.stress.cases import Case

Row = dict[str, Any]
PARTS = (*COMMANDS, "models")


def main(arguments: Sequence[str] | None = None) -> int:
    """Print a table for each command."""
    parser = argparse.ArgumentParser(prog="python -m unfold.stress", description=__doc__)
    add = parser.add_argument
    add("commands", nargs="*", help=f"of {', '.join(PARTS)}; default: all")
    add("--against", metavar="COMMIT|FOLDER", help="a release, in place of the textbook methods")
    add("--case", default="", help="only the cases with this in their name")
    add("--model", action="append", metavar="NAME", help="only this shipped model; may be repeated")
    add("--trials", type=int, help="for each case; default: 20, or 6 with --against")
    add("--seed", type=int, default=0, help="default: 0")
    add("--cache", type=Path, default=Path("runs/stress"), help="default: runs/stress")
    given = parser.parse_args(arguments)
    if given.trials is None:
        given.trials = 6 if given.against else 20
    try:
        if given.trials < 1 or given.seed < 0:
            raise InputError("--trials must be at least 1, and --seed at least 0")
        return (_beside_a_release if given.against else _beside_the_textbook)(given, _chosen(given))
    except InputError as error:
        parser.error(str(error))


def _chosen(given: argparse.Namespace) -> dict[str, list[Case]]:
    parts = given.commands or (["models"] if given.model else PARTS if given.against else COMMANDS)
    if unknown := set(parts) - set(PARTS):
        raise InputError(f"there are no cases for {unknown.pop()}; choose from {', '.join(PARTS)}")
    if "models" in parts and not given.against:
        raise InputError("the shipped models are compared with a release's; give --against")
    if given.model and "models" not in parts:
        raise InputError("--model chooses among the cases of `models`; add that, or leave it out")
    chosen = {}
    for part in parts:
        cases = cases_of(part)
        if part == "models" and given.model:
            if unknown := set(given.model) - {case.name.split(":")[0] for case in cases}:
                raise InputError(f"{unknown.pop()} is not a shipped model")
            cases = [case for case in cases if case.name.split(":")[0] in given.model]
        if given.against and part not in ("models", "calibrate"):
            cases = [replace(case, refine=refine) for case in cases for refine in (True, False)]
        chosen[part] = [case for case in cases if given.case in case.title]
    if not any(chosen.values()):
        raise InputError(f"no case has {given.case!r} in its name")
    return chosen


def _beside_the_textbook(given: argparse.Namespace, chosen: dict[str, list[Case]]) -> int:
    faulty = []

    def row(case: Case) -> Row:
        trials = case.run(given.trials, given.seed)
        if verdicts.faults(case, trials) and not case.limit:
            faulty.append(case)
        return verdicts.row(case, trials)

    _print_tables(chosen, row, f"{given.trials} trials")
    print(f"Cases with a fault that is not a known limit: {len(faulty)}")
    return int(bool(faulty))


def _beside_a_release(given: argparse.Namespace, chosen: dict[str, list[Case]]) -> int:
    with (
        packages.opened(given.against, given.cache) as then,
        packages.opened(packages.ROOT, given.cache) as now,
    ):
        rows = _print_tables(
            chosen,
            lambda case: regressions.row(case, then, now, given.trials, given.seed),
            f"{given.against} → the working tree",
        )
    worse = [row for row in rows if row["worse"]]
    print(f"Cases with another answer: {sum(row['changed'] > 0 for row in rows)} of {len(rows)}")
    print(f"Cases that are clearly worse than at {given.against}: {len(worse)}")
    if worse:
        print(f"\n{tables.markdown(worse)}")
    return int(bool(worse))


def _print_tables(
    chosen: dict[str, list[Case]], row: Callable[[Case], Row], what: str
) -> list[Row]:
    """A table for each part. Returns all rows, each with its part."""
    every = []
    for part, cases in chosen.items():
        rows = [row(case) for case in tqdm(cases, part, unit="case", disable=None, leave=False)]
        if rows:
            print(f"## {part}, {what}\n\n{tables.markdown(rows)}\n", flush=True)
        every += [{"part": part} | each for each in rows]
    return every


if __name__ == "__main__":
    sys.exit(main())
