"""``unfold check``."""

from tqdm import tqdm

from unfold.benchmark.agreement import PROBLEMS, agreement, runs
from unfold.cli.messages import note
from unfold.core import checks
from unfold.evaluation import tables


def run(device: str) -> None:
    """Print the comparison, and exit with status 1 if a solver fails or any result differs."""
    compared = agreement(checks.device(device))
    total = sum(len(runs(name)) for name in PROBLEMS)
    rows = list(tqdm(compared, total=total, unit="solver", disable=None))
    print(tables.markdown(rows))
    bad = sorted({row["solver"] for row in rows if row["verdict"] != "ok"})
    graphs = [(row["solver"], row["cuda_graph"]) for row in rows if "cuda_graph" in row]
    if unfit := sorted({name for name, outcome in graphs if outcome not in ("ok", "needs CUDA")}):
        note(f"do not record {', '.join(unfit)} as a CUDA graph here, and please report this table")
    if bad:
        note(f"use the CPU for {', '.join(bad)}, and please report this table")
    if bad or any(outcome == "DIFFERS" for _, outcome in graphs):
        raise SystemExit(1)
    note(f"every solver agrees on {device}. The batches are small; larger ones gain more")
