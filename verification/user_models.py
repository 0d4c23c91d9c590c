"""Generated users' models, against importance sampling from their priors.

    python verification/user_models.py [SEED ...] [--first 1] [--number 60] [--plain]

No model may be wrong with a clean verdict or crash, and at most one in twenty may fail its verdict.
With --plain they are sampled by `pm.sample`, where a failed verdict is not counted.
"""

import argparse
import logging
import sys
import time
import traceback
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from generated.models import LARGEST_SCORE, UserModel


def check(seed: int, plain: bool) -> str:
    """Try one model, print its figures, and name its outcome."""
    model, started = UserModel(seed), time.process_time()
    try:
        found = model.trial(plain)
    except Exception:
        result, details = "CRASHED", traceback.format_exc()
    else:
        is_right = found.score <= LARGEST_SCORE
        result = ("right" if is_right else "WRONG") if found.clean else "unconverged"
        weights = model.reference[1]
        details = (
            f"{found.score:.1f} errors at worst ({found.where}), against "
            f"{1 / (weights @ weights):,.0f} weighted draws. {found.verdict * (not found.clean)}"
        )
    seconds = time.process_time() - started
    print(f"{seed} {result}, {seconds:.0f} CPU s [{', '.join(model.words)}]: {details}", flush=True)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="*", type=int, metavar="SEED")
    parser.add_argument("--first", type=int, default=1)
    parser.add_argument("--number", type=int, default=60)
    parser.add_argument("--plain", action="store_true")
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    seeds = options.seeds or range(options.first, options.first + options.number)
    counts = Counter(check(seed, options.plain) for seed in seeds)
    print(", ".join(f"{number} {result}" for result, number in counts.items()))
    too_many = not options.plain and counts["unconverged"] > len(seeds) / 20
    sys.exit(bool(counts["WRONG"] or counts["CRASHED"] or too_many))
