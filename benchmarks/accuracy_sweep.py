"""Solves seeded random models, and counts the answers that are outside tol or refused.

python -m benchmarks.accuracy_sweep [COUNT [FIRST SEED [TARGET [closed|numerical]]]]
"""

import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks.timing import print_table

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))  # the tests run a slice of the same models
from random_models import trial  # noqa: E402


def main(count: str = "2400", first: str = "0", target: str = "numpy", group: str = "closed") -> int:
    seeds, results = range(int(first), int(first) + int(count)), defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for seed, (kind, result) in zip(
            seeds, pool.map(partial(trial, target=target, group=group), seeds, chunksize=8)
        ):
            results[kind].append(result)
            if isinstance(result, str) or not result <= 1:
                print(f"seed {seed}, {kind}: {result}", flush=True)
    results["all"], rows = [result for own in results.values() for result in own], []
    for kind, own in results.items():
        errors = [result for result in own if not isinstance(result, str)]
        counts = (
            len(own),
            sum(not error <= 1 for error in errors),
            own.count("refused"),
            own.count("unchecked"),
        )
        rows.append([kind, *map(str, counts), f"{max(errors, default=0):.2f}"])
    print_table(
        f"Random models, {target} target",
        ["kind", "models", "outside tol", "refused", "no reference", "worst error / tol"],
        rows,
    )
    return int(rows[-1][2] != "0" or int(rows[-1][3]) > 0.002 * len(seeds))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
