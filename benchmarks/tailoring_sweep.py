"""Solves seeded random models with their short cuts and without, and counts where the two disagree.

python -m benchmarks.tailoring_sweep [COUNT [FIRST SEED [TARGET]]]
"""

import sys
from collections import Counter, defaultdict
from pathlib import Path

from benchmarks.timing import print_table

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))  # the tests run a slice of the same models
from random_structures import compared, drawn  # noqa: E402

MEASURES = ("density", "CDF", "log-density")
REFUSALS = ("tailored solve", "untailored solve", "tailored logpdf", "untailored logpdf")


def main(count: str = "2000", first: str = "0", target: str = "numpy") -> int:
    outcomes, rows, disagreements = defaultdict(list), [], 0
    for seed in range(int(first), int(first) + int(count)):
        outcome = compared(seed, target)
        outcomes[outcome.kind].append(outcome)
        is_apart = not all(miss <= 1 for miss in outcome.misses.values())
        disagreements += is_apart
        if is_apart or outcome.refusals:
            print(f"seed {seed}: {drawn(seed)} {outcome.misses} {outcome.refusals}", flush=True)
    outcomes["all"] = [outcome for own in outcomes.values() for outcome in own]
    for kind, own in outcomes.items():
        worst = (max(outcome.misses.get(measure, 0) for outcome in own) for measure in MEASURES)
        refused = Counter(refusal for outcome in own for refusal in outcome.refusals)
        counts = (
            len(own),
            sum(outcome.is_short_cut for outcome in own),
            *(refused[each] for each in REFUSALS),
        )
        rows.append([kind, *map(str, counts), *(f"{miss:.2g}" for miss in worst)])
    header = ["kind", "models", "short cut taken", *(f"{each} refused" for each in REFUSALS)]
    print_table(
        f"Tailored against untailored, {target} target: {disagreements} disagree",
        [*header, *(f"worst {measure} / allowed" for measure in MEASURES)],
        rows,
    )
    return int(disagreements > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
