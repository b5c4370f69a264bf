"""Solves seeded models with random names, and counts the answers that are outside tol or refused.

python -m benchmarks.averaging_sweep [COUNT [FIRST SEED [TARGET]]]
"""

import sys
from collections import defaultdict
from pathlib import Path

from benchmarks.timing import print_table

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))  # the tests run a slice of the same models
from random_effects import trial  # noqa: E402


def main(count: str = "200", first: str = "0", target: str = "numpy") -> int:
    results = defaultdict(list)
    for seed in range(int(first), int(first) + int(count)):
        kind, result = trial(seed, target)
        results[kind].append(result)
        if isinstance(result, str) or not result <= 1:
            print(f"seed {seed}, {kind}: {result}", flush=True)
    rows = []
    for kind, own in results.items():
        errors = [result for result in own if not isinstance(result, str)]
        counts = len(own), sum(not error <= 1 for error in errors), own.count("refused")
        rows.append([kind, *map(str, counts), f"{max(errors, default=0):.2f}"])
    print_table(
        f"Random names, {target} target",
        ["kind", "models", "outside tol", "refused", "worst error / tol"],
        rows,
    )
    return int(any(row[2] != "0" for row in rows))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
