"""The random models with closed-form laws, sent through the general family's runtime.

Run as `python -m benchmarks.forward_sweep COUNT SEED`.
"""

import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))


def main(count: int = 300, seed: int = 0) -> None:
    from forward_cases import general_trial

    tally: Counter[str] = Counter()
    worst = 0.0
    for own in range(seed, seed + count):
        kind, excess = general_trial(own)
        verdict = "refused" if excess is None else "within tol" if excess <= 1 else "outside tol"
        tally[verdict] += 1
        worst = max(worst, excess or 0.0)
        if verdict != "within tol":
            print(f"seed {own}, {kind}: {verdict} {excess or ''}", flush=True)
    print(dict(tally), f"largest error {worst:.2g} of tol")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
