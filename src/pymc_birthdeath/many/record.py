"""What is kept of one tree's fit, and its form as a file."""

import io
import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

FORMAT_VERSION = 1

# A posterior is kept as its quantiles at 0.005, 0.015, ... 0.995.
N_QUANTILES = 100

# The most values of any one quantity that pooling holds in memory, whatever the number of trees.
POOLED_DRAWS = 20_000


@dataclass(frozen=True, eq=False)
class Record:
    """One tree's result. docs/many-trees.md lists the `arrays`, and the `header`, or `facts`."""

    header: dict[str, Any]
    arrays: dict[str, NDArray] = field(default_factory=dict)

    @classmethod
    def failure(cls, error: BaseException | str) -> "Record":
        """The record of a tree that could not be fitted."""
        explained = isinstance(error, ValueError | str)  # The package's own errors need no type.
        return cls({"error": str(error) if explained else f"{type(error).__name__}: {error}"})

    @classmethod
    def from_bytes(cls, content: bytes) -> "Record":
        with np.load(io.BytesIO(content), allow_pickle=False) as file:
            arrays = dict(file)
        return cls(json.loads(arrays.pop("facts").tobytes()), arrays)

    def to_bytes(self, run: str, index: int) -> bytes:
        """A NumPy .npz file that names the run and the tree to which it belongs."""
        header = {"format": FORMAT_VERSION, "run": run, "index": index, **self.header}
        arrays: dict[str, Any] = {"facts": np.frombuffer(json.dumps(header).encode(), np.uint8)}
        arrays |= self.arrays
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        return buffer.getvalue()

    @property
    def status(self) -> str:
        if self.header["error"] is not None:
            return "failed"
        return "unconverged" if self.header["problems"] else "converged"
