"""What a job is given, and what it returns."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

# Times are CPU seconds. A job that samples also leaves `draws.npz` in its folder.
Figures: TypeAlias = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """An empty working folder, and the options of the command."""

    folder: Path
    scale: float
    seed: int
    caches: Path | None  # For compiled code. Without it, the usual cache is used.

    def scaled(self, iterations: int) -> int:
        return max(20, round(self.scale * iterations))
