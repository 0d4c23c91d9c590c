"""What the commands share: option types, and plain warnings and errors."""

import re
import shlex
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..readers import read_cladogram, read_cladograms
from ..readers.cells import is_number
from ..readers.lexing import decode
from ..trees import Cladogram, TreeWarning

_OPTIONS = {
    "read_tree(source, fossils=True)": "--fossils",
    "root_age=(youngest, oldest), or a stem_age": "--root-age YOUNGEST,OLDEST, or --stem-age",
    "read_cladograms with resolve=20": "--resolve 20",
    "read_cladogram(topology, table)": "birthdeath fit TOPOLOGY --ranges TABLE",
    "the tree's as time_unit=": "the tree's as --time-unit",
    "as age_unit=": "as --covariate-unit",
    "appearance='first' or 'last'": "--appearance first or last",
    "as a cladogram, with ranges": "as a cladogram, with --ranges or --root-age",
}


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


def fossil_options(command: Callable) -> Callable:
    """Give a command the arguments `fossils`, `living` and `youngest_age` of `read_tree`."""
    fossils = click.option(
        "--fossils", is_flag=True, help="Keep fossil tips and sampled ancestors."
    )
    living = click.option(
        "--living",
        metavar="TIPS",
        multiple=True,
        callback=_living,
        help="With fossils, all the living tips: labels with commas between them, @FILE for a "
        "file with one to a line, or none. Repeatable.  [default: the youngest tips]",
    )
    youngest_age = click.option(
        "--youngest-age",
        type=click.FloatRange(min=0),
        metavar="AGE",
        help="With --fossils, the age of the youngest tip of a wholly extinct tree.",
    )
    each_tree = click.option(
        "--youngest-ages", metavar="FILE", help="In its place, one for each tree, one to a line."
    )
    tip_age = click.option(
        "--tip-age", metavar="TIP=AGE", help="Or in its place, the known age of one tip."
    )
    return fossils(living(youngest_age(each_tree(tip_age(command)))))


def settle_youngest_age(options: dict[str, Any]) -> None:
    """Turn the three options for it into the one argument of `read_tree`."""
    file, tip_age = options.pop("youngest_ages"), options.pop("tip_age")
    if sum(x is not None for x in (file, tip_age, options["youngest_age"])) > 1:
        raise click.UsageError("Give only one of --youngest-age, --youngest-ages and --tip-age.")
    if file is not None:
        ages = [line for line in _lines(file) if line]
        ages = ages[bool(ages) and not is_number(ages[0]) :]  # It may have a header.
        if not (ages and all(map(is_number, ages))):
            raise click.UsageError(f"--youngest-ages needs one number to a line in {file!r}.")
        options["youngest_age"] = [float(x) for x in ages]
    if tip_age is not None:
        tip, _, age = tip_age.rpartition("=")
        if not (tip and is_number(age)):
            raise click.UsageError(f"--tip-age must look like Aus_bus=66, not {tip_age!r}.")
        options["youngest_age"] = {tip.strip(): float(age)}


def cladogram_options(command: Callable) -> Callable:
    """Give a command the options that make its trees cladograms. `read_undated` takes them."""
    options = [
        click.option(
            "--ranges",
            metavar="TABLE",
            help="The ranges of the fossils' ages. FILE is then a cladogram, whose branch lengths "
            "are ignored. So it is with --root-age or --calibrate.",
        ),
        click.option(
            "--root-age", metavar="RANGE", help="As 60,250, one exact age, or an interval."
        ),
        click.option(
            "--calibrate",
            metavar="NODE=RANGE",
            multiple=True,
            help="The range of a label, or of the ancestor of tips: Homo,Pan=6.5,10. Repeatable.",
        ),
        click.option(
            "--appearance",
            type=click.Choice(["first", "last"]),
            help="Which fossil of each species to take from the ranges.",
        ),
        click.option("--no-ancestors", is_flag=True, help="Let no fossil be a sampled ancestor."),
        click.option(
            "--resolve",
            type=click.IntRange(min=1),
            metavar="N",
            help="Resolve a cladogram's polytomies at random, N times.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def read_undated(
    source: Any, options: dict[str, Any], index: int | None, **others: Any
) -> list[Cladogram] | None:
    """Read cladograms, if the `options` ask for that. Those of `cladogram_options` are removed."""
    names = "ranges", "root_age", "calibrate", "appearance", "no_ancestors", "resolve"
    ranges, root_age, calibrate, appearance, no_ancestors, resolve = map(options.pop, names)
    if ranges is None and root_age is None and not calibrate:
        if appearance or no_ancestors or resolve:
            raise click.UsageError(
                "--appearance, --no-ancestors and --resolve are for a cladogram. Give its --ranges "
                "or its --root-age."
            )
        return None
    if options["drop_early_tips"] or options["youngest_age"] is not None:
        raise click.UsageError("--drop-early-tips and --youngest-age have no use for a cladogram.")
    calibrations: dict[Any, Any] = {}
    for item in calibrate:
        node, equals, text = item.rpartition("=")
        tips = tuple(x.strip() for x in node.split(","))
        if not equals or (key := tips if len(tips) > 1 else tips[0]) in calibrations:
            raise click.UsageError(
                f"--calibrate needs each node once, as in A,B=6,10, not {item!r}."
            )
        calibrations[key] = _range(text)
    others |= {"root_age": root_age and _range(root_age), "calibrations": calibrations}
    others |= {"living": options["living"], "appearance": appearance, "ancestors": not no_ancestors}
    if index is not None and resolve:
        raise click.UsageError("Give --index or --resolve, but not both.")
    if index is not None:
        return [read_cladogram(source, ranges, index=index, **others)]
    return read_cladograms(source, ranges, resolve=resolve, **others)


def _range(text: str) -> Any:
    """An age or a name, or two of these with a comma between them."""
    parts: list[Any] = [x.strip() for x in text.split(",")]
    parts = [float(x) if is_number(x) or x.lower() == "inf" else x for x in parts]
    return tuple(parts) if len(parts) > 1 else parts[0]


def _living(_context: Any, _parameter: Any, values: tuple[str, ...]) -> list[str] | None:
    if values == ("none",):
        return []
    names: list[str] = []
    for value in values:
        parts = _lines(value[1:]) if value.startswith("@") else value.split(",")
        if not (found := [name for part in parts if (name := part.strip())]):
            raise click.BadParameter(f"{value!r} holds no label. If no tip is living, give none.")
        names += found
    return names or None


def _lines(path: str) -> list[str]:
    try:
        data = Path(path).expanduser().read_bytes()
        text = data.decode("utf-16") if data[:2] in (b"\xff\xfe", b"\xfe\xff") else decode(data)
    except (OSError, ValueError) as error:
        raise click.BadParameter(f"{path!r} cannot be read: {error}") from None
    return [line.strip().strip('"') for line in text.removeprefix("\ufeff").splitlines()]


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
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)  # On import.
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
    for python, option in _OPTIONS.items():
        message = message.replace(python, option)
    message = re.sub(r"clades=\{'(\w+)': \['([^']+)', '([^']+)'\]\}", _as_clade_option, message)
    return re.sub(
        r"(?<= )(drop_early_tips|tolerance|index|burn_in|fossils|living|youngest_age)="
        r"(?:True|(?=(\d))|(?=[\s.]))",
        lambda match: f"--{match[1].replace('_', '-')}{' ' if match[2] else ''}",
        message.replace(" living=[]", " --living none"),
    )


def _as_clade_option(match: re.Match[str]) -> str:
    return "--clade " + shlex.quote(f"{match[1]}={match[2]},{match[3]}")


def _reworded(message: str) -> str:
    message = re.sub(r"\btime_unit='?(\w+(?:\.\d+)?)'?", r"--time-unit \1", message)
    message = message.replace("time_unit must", "--time-unit must")
    return re.sub(r"\bextend=True", "--extend-covariate", with_option_names(message))
