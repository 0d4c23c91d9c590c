"""Events that are found just before the present, where they are more likely to be artefacts."""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from .process_draws import ProcessDraws

# The recent past is this share of the tree's age, or reaches over this share of its nodes if that
# is further, but never over more than this share of its age.
_SHARE_OF_AGE, _SHARE_OF_NODES, _LARGEST_SHARE = 0.02, 0.1, 0.2

# An event there is a finding if it is all but sure, or else fairly probable and with events this
# many times as dense as in the older part. A uniform prior alone gives neither.
_SURE, _PROBABLE, _DENSER = 0.9, 0.2, 3

RECENT = "just before the present"

_ADVICE = (
    "Such an event more likely reflects missing species, or where taxonomists draw the line "
    "between young species, than a change in diversification. Check the sampling fraction{}, and "
    "see whether your other findings hold when a shift of speciation at a fixed age near it takes "
    "up the effect."
)


def unknown_events(drawn: ProcessDraws) -> Iterator[tuple[str, NDArray]]:
    """Each kind in words, with its ages by draw and slot. They are NaN in a slot that is unused."""
    process = drawn.process
    shifting = (x for x in ("speciation", "extinction") if getattr(process, x)._shift_ages)
    kinds = {f"a shift of {name}": drawn.shifts(name) for name in shifting}
    if process.mass_extinctions is not None:
        kinds["a mass extinction"] = drawn.mass_extinctions()
    for words, events in kinds.items():
        if events.uncertain.any():
            yield words, np.where(events.happens & events.uncertain, events.ages, np.nan)


def recent_events(
    kinds: Mapping[str, NDArray],
    node_ages: NDArray,
    origin_age: float,
    tree: str = "",
    schemes: bool = True,
) -> list[str]:
    """A caution if any of those `unknown_events` are found in the recent past.

    It advises other sampling `schemes` only where the data allow them.
    """
    nodes = np.quantile(node_ages, _SHARE_OF_NODES) if len(node_ages) else 0.0
    share = np.clip(nodes / origin_age, _SHARE_OF_AGE, _LARGEST_SHARE)
    found = []
    for words, ages in kinds.items():
        recent, older = ages <= share * origin_age, ages > share * origin_age
        probability = recent.any(axis=1).mean()
        is_dense = recent.sum() / share >= _DENSER * older.sum() / (1 - share)
        if probability >= (_PROBABLE if is_dense else _SURE):
            age = np.median(ages[recent])
            found.append(f"{words} near age {age:.3g} (probability {probability:.2f})")
    if not found:
        return []
    where = f" in {tree!r}" * bool(tree)
    advice = _ADVICE.format(", try diversified or clade sampling" * schemes)
    return [f"The fit finds {' and '.join(found)}{where}, {RECENT}. {advice}"]
