"""`birthdeath simulate`: write simulated trees as Newick."""

import re
import secrets
from collections.abc import Sequence
from typing import IO, Any

import click

from .common import Share, plain_messages

_Pairs = Sequence[tuple[float, float]]

_OPTIONS = {
    "crown_age": "--crown-age",
    "stem_age": "--stem-age",
    "n_tips": "--tips",
    "n_species": "--diversified",
    "max_age": "--max-age",
    "max_tips": "--max-tips",
}


def _shifts_of(rate: str) -> Any:
    return click.option(
        f"--{rate}-shift",
        f"{rate}_shifts",
        type=(float, float),
        multiple=True,
        metavar="AGE RATE",
        help="The rate at ages older than this. May be repeated.",
    )


@click.command(
    epilog="\b\nExample:\n"
    "  birthdeath simulate --speciation 0.3 --extinction 0.1 --crown-age 30 \\\n"
    "      --mass-extinction 12 0.2 --trees 100 --seed 1 --out trees.nwk"
)
@click.option("--speciation", type=float, required=True, metavar="RATE", help="At the present.")
@click.option("--extinction", type=float, default=0.0, metavar="RATE", help="[default: 0]")
@_shifts_of("speciation")
@_shifts_of("extinction")
@click.option(
    "--fossilization",
    type=float,
    default=0.0,
    metavar="RATE",
    help="At which a lineage leaves fossils (f1, ...).  [default: 0]",
)
@_shifts_of("fossilization")
@click.option(
    "--removal", type=float, metavar="P", help="Chance that a find ends its lineage.  [default: 0]"
)
@click.option(
    "--condition",
    type=click.Choice(["sampled", "survival", "living"]),
    help="With fossils: each founding lineage leaves a sample (the default), each a living one, or "
    "each a sample and one a living one.",
)
@click.option(
    "--mass-extinction",
    "mass_extinctions",
    type=(float, float),
    multiple=True,
    metavar="AGE SURVIVAL",
    help="Each lineage survives it with this probability. May be repeated.",
)
@click.option("--sampling", type=Share(), help="Chance that a living species is in the tree.")
@click.option("--diversified", type=int, metavar="N", help="The oldest splits among N species.")
@click.option("--crown-age", type=float, metavar="AGE", help="Start with two lineages.")
@click.option("--stem-age", type=float, metavar="AGE", help="Start with one lineage.")
@click.option("--tips", "n_tips", type=int, metavar="N", help="By default the number varies.")
@click.option("--max-age", type=float, metavar="AGE", help="The oldest stem, with --tips alone.")
@click.option("--complete", is_flag=True, help="Keep extinct (x1, ...) and unsampled (u1) tips.")
@click.option(
    "--trees", "size", type=click.IntRange(min=1), default=1, metavar="N", help="[default: 1]"
)
@click.option("--max-tips", type=int, metavar="N", help="In all trees.  [default: 10000000]")
@click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="By default one is chosen and shown."
)
@click.option(
    "--out",
    type=click.File("w", encoding="utf-8", lazy=True),
    default="-",
    metavar="FILE",
    help="[default: standard output]",
)
def simulate(
    speciation: float,
    extinction: float,
    speciation_shifts: _Pairs,
    extinction_shifts: _Pairs,
    fossilization: float,
    fossilization_shifts: _Pairs,
    removal: float | None,
    mass_extinctions: _Pairs,
    sampling: float | None,
    diversified: int | None,
    complete: bool,
    seed: int | None,
    out: IO[str],
    **options: Any,
) -> None:
    """Simulate dated trees, as Newick, one to a line.

    Give --crown-age or --stem-age, --tips, or both. With --tips alone the stem age is drawn too,
    from a prior in proportion to the speciation rate: flat, if that is constant. Without
    --fossilization, every tree survives to the present.
    """
    given = {name: value for name, value in options.items() if value is not None}
    if sampling is not None and diversified is not None:
        raise click.UsageError("Give only one of --sampling and --diversified.")
    if not given.keys() & {"crown_age", "stem_age", "n_tips"}:
        raise click.UsageError("Give an age (--crown-age or --stem-age), --tips, or both.")
    if complete and (diversified is not None or given.keys() & {"n_tips", "max_age"}):
        raise click.UsageError("--complete takes an age, not --tips, --max-age or --diversified.")
    if removal is not None and not (fossilization or fossilization_shifts):
        raise click.UsageError("--removal is about fossils, so it needs --fossilization.")

    from .. import simulation
    from ..birth_death import BirthDeath
    from ..process.events import MassExtinctions
    from ..process.sampling import DiversifiedSampling

    random_seed = secrets.randbelow(2**31) if seed is None else seed
    with plain_messages():
        try:
            scheme = sampling if diversified is None else DiversifiedSampling(diversified)
            events = MassExtinctions(*_columns(mass_extinctions)) if mass_extinctions else None
            process = BirthDeath(
                _rate(speciation, speciation_shifts, "speciation"),
                _rate(extinction, extinction_shifts, "extinction"),
                mass_extinctions=events,
                sampling=1 if scheme is None else scheme,
                fossilization=_rate(fossilization, fossilization_shifts, "fossilization"),
                removal=removal or 0,
            )
            draw = simulation.simulate_complete if complete else simulation.simulate
            trees = draw(process, random_seed=random_seed, **given)
        except ValueError as error:
            names = rf"\b({'|'.join(_OPTIONS)})\b"
            raise ValueError(re.sub(names, lambda name: _OPTIONS[name[0]], str(error))) from error
    for tree in trees:
        out.write(tree.to_newick() + "\n")
    out.flush()  # Click hides an error that comes only as it closes the file.
    if seed is None:
        click.echo(f"Repeat this with --seed {random_seed}.", err=True)


def _rate(present: float, shifts: _Pairs, name: str) -> Any:
    from ..process.parameters import NOT_NEGATIVE, as_parameter
    from ..process.rates import Piecewise

    ages, older = _columns(sorted(shifts))
    if len(set(ages)) < len(ages):
        raise click.UsageError(f"--{name}-shift is given twice for one age.")
    as_parameter(ages, f"The age of --{name}-shift", NOT_NEGATIVE)
    values = as_parameter([present, *older], f"The {name} rate", NOT_NEGATIVE)
    return Piecewise(values, ages) if shifts else present


def _columns(pairs: _Pairs) -> tuple[list[float], list[float]]:
    return [first for first, _ in pairs], [second for _, second in pairs]
