"""What the commands share: option types, and plain warnings and errors."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from ..trees import TreeWarning


class Share(click.ParamType):
    """A number, or a fraction such as 492/630."""

    name = "P"

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        numerator, slash, denominator = str(value).partition("/")
        try:
            return float(numerator) / (float(denominator) if slash else 1)
        except (ValueError, ZeroDivisionError):
            self.fail(f"{value!r} is not a number such as 0.78 or a fraction such as 492/630.")


class BurnIn(click.FloatRange):
    """A fraction of the trees, or their number, which the readers take as an int."""

    def convert(self, value: Any, param: Any, ctx: Any) -> float:
        number = super().convert(value, param, ctx)
        return int(number) if number.is_integer() else number


@contextmanager
def plain_messages(*, shown: bool = True) -> Iterator[list[str]]:
    """Print warnings as one line and collect those about input; name options as options."""
    notes = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, TreeWarning):
            notes.append(str(message))
        if shown:
            click.echo(f"Warning: {_reworded(str(message))}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", TreeWarning)
        warnings.showwarning = show
        try:
            yield notes
        except ValueError as error:
            raise click.ClickException(_reworded(str(error))) from error
        except RuntimeError as error:
            raise click.ClickException(f"Sampling failed: {with_notes(error)}") from error


def with_notes(error: BaseException) -> str:
    """An error's message and then its notes, which say where finished work is."""
    notes = (re.sub(r"\bout=", "--out ", x) for x in getattr(error, "__notes__", ()))
    return "\n".join([str(error), *notes])


def with_option_names(message: str) -> str:
    """Reword a reader's advice for the command line: ``tolerance=`` becomes ``--tolerance``."""
    return re.sub(
        r"(?<= )(drop_early_tips|tolerance|index|burn_in)=(?:True|(?=(\d))|(?=[\s.]))",
        lambda match: f"--{match[1].replace('_', '-')}{' ' if match[2] else ''}",
        message,
    )


def _reworded(message: str) -> str:
    return re.sub(r"\bextend=True", "--extend-covariate", with_option_names(message))
