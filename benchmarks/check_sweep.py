"""Slips in the algebra of random models, none of which may pass `check`, and the right algebra, which must.

python -m benchmarks.check_sweep [CHANGES [FIRST SEED]] [--whole]
"""

import sys
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from random_algebra import Case

CHANGES_PER_MODEL = 25


def main(changes: int = 1000, seed: int = 0, is_whole: bool = False) -> int:
    """`is_whole` adds the comparisons of solvers, for one right form of each model."""
    counts: Counter[str] = Counter()
    for number in range(seed, seed + changes // CHANGES_PER_MODEL):
        case, started = Case(number), time.process_time()
        for k, algebra in enumerate(case.right()):
            is_full = is_whole and k == 0
            findings = case.model.check(**algebra) if is_full else case.findings(algebra, only_own=k > 0)
            failed = [finding for finding in findings if not finding.passed]
            counts["RIGHT BUT NOT PASSED" if failed else "right and passed"] += 1
            if failed:
                print(number, algebra, *failed, sep="\n  ")
        for _ in range(CHANGES_PER_MODEL):
            algebra = case.wrong()
            statuses = {finding.status for finding in case.findings(algebra, only_own=True)}
            verdict = next((each for each in ("refuted", "undecided") if each in statuses), "PASSED")
            counts[f"wrong and {verdict}"] += 1
            if verdict != "refuted":
                print(number, verdict, algebra)
        print(f"model {number} ({case.process}): {time.process_time() - started:.1f} s", flush=True)
    print(dict(counts))
    return int(bool(counts["RIGHT BUT NOT PASSED"] or counts["wrong and PASSED"]))


if __name__ == "__main__":
    numbers = [int(word) for word in sys.argv[1:] if word != "--whole"]
    sys.exit(main(*numbers[:2], is_whole="--whole" in sys.argv))  # type: ignore[misc]
