"""The `birthdeath` command. Nothing heavy is imported until a command needs it."""

import atexit
import gc
from typing import Any

import click

from .. import __version__
from .common import with_notes
from .compare import compare
from .fit import fit
from .inspect import inspect
from .simulate import simulate


class _PlainErrors(click.Group):
    """Reports bad input as one message and a non-zero exit."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # Click ends quietly when a reader such as `head` has had enough.
        except (ValueError, OSError) as error:
            raise click.ClickException(with_notes(error)) from error
        except MemoryError as error:
            message = "The memory ran out. Ask for less, or use a larger machine."
            raise click.ClickException(f"{message} {with_notes(error)}".strip()) from error


@click.group(cls=_PlainErrors, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def main() -> None:
    """Infer speciation and extinction rates from dated phylogenies."""
    # Importing and compiling make millions of lasting objects, which Python would keep inspecting.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


main.add_command(fit)
main.add_command(inspect)
main.add_command(simulate)
main.add_command(compare)
