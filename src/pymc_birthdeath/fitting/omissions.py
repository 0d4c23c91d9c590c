"""Going on without a step that follows sampling and fails, so that it does not cost the draws."""

from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")
Fallback = TypeVar("Fallback")


class Omissions(list[str]):
    """A sentence for each part of a fit that is missing, with the error that caused it.

    Errors of the types that are `raised` are left to the caller.
    """

    def __init__(self, raised: tuple[type[Exception], ...] = ()) -> None:
        self._raised = raised

    def attempt(
        self, what: str, step: Callable[[], Result], fallback: Fallback
    ) -> Result | Fallback:
        """The step's result, or the fallback if it raises. `what` names that result."""
        try:
            return step()
        except self._raised:
            raise
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}".rstrip(".: ")
            self.append(f"This fit lacks {what}, because of {cause}.")
            return fallback
