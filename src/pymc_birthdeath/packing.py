"""A fit's model in a form that plain pickle and deepcopy can take."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cloudpickle
from pymc import Model

from .fitting.record import Source
from .notices import without_input_warnings
from .ready_made.model import ReadyModel


@dataclass(frozen=True, eq=False)
class PackedModel:
    """A user's model. It is unpacked only when needed, so the draws open without its code."""

    content: bytes

    @cached_property
    def model(self) -> Model:
        return cloudpickle.loads(self.content)

    def __getstate__(self) -> dict[str, Any]:
        return {"content": self.content}


def pack(source: Source | None) -> bytes | PackedModel | None:
    """A ready-made model is its tree and settings. Another is left out if it cannot be packed."""
    if isinstance(source, ReadyModel):
        return cloudpickle.dumps((source.tree, source.settings))
    if source is None or isinstance(source, PackedModel):
        return source
    try:
        return PackedModel(cloudpickle.dumps(source.model))
    except Exception:  # The fit is then as a saved one is, and says so when it needs its model.
        return None


def unpack(packed: bytes | PackedModel | None) -> Source | None:
    if not isinstance(packed, bytes):
        return packed
    with without_input_warnings():
        return ReadyModel(*cloudpickle.loads(packed))
