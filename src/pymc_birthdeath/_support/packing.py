"""A fit's model in a form that plain pickle and deepcopy can take."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cloudpickle
from pymc import Model


@dataclass(frozen=True, eq=False)
class PackedModel:
    """A user's model. It is unpacked only when needed, so the draws open without its code."""

    content: bytes

    @cached_property
    def model(self) -> Model:
        return cloudpickle.loads(self.content)

    def __getstate__(self) -> dict[str, Any]:
        return {"content": self.content}
