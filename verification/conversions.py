"""Check the conversions of docs/other-programs.md against the programs themselves.

    python verification/conversions.py

TESS and RPANDA are run if R finds them, and RevBayes if `rb` is on the PATH. Those that are missing
are named and skipped. Every log likelihood must agree with ours to 1e-6. The exception is TESS's
routine for rate functions, which approximates its integrals and is held to 0.02; RPANDA computes
the same case to 1e-6.
"""

import math
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pymc_birthdeath as bd
from pymc_birthdeath.process.parameters import UNCOMPILED

NEWICK = "(((A:1,B:1):3,C:4):6,((D:2,E:2):5,F:7):3);"
CROWN, STEM = 10, 12
TREE = bd.read_tree(NEWICK).with_stem_age(STEM)

WITH_FOSSILS = "(((A:1,B:1):3,(C:2.5,G:0):1.2):6,((D:2,E:0.8):5,F:7):3);"
FOSSIL_TREE = bd.read_tree(WITH_FOSSILS, fossils=True, living=[*"ABDF"]).with_stem_age(STEM)

CONSTANT = bd.BirthDeath(0.3, 0.1, sampling=0.8)
SHIFT = bd.BirthDeath(bd.Piecewise([0.2, 0.4, 0.3], [3, 8]), 0.1, sampling=0.8)
EVENT = bd.BirthDeath(0.3, 0.1, mass_extinctions=bd.MassExtinctions([3], [0.25]), sampling=0.8)
SLOWDOWN = bd.BirthDeath(bd.ExponentialRate(0.2, 0.05), 0.1, sampling=0.8)
DIVERSIFIED = bd.BirthDeath(0.3, 0.1, sampling=bd.DiversifiedSampling(8))
BY_CLADE = bd.BirthDeath(0.3, 0.1, sampling=bd.CladeSampling([4], [2]))


class Case(NamedTuple):
    """A call in the other program's language, and the value that it should give."""

    call: str
    expected: float
    tolerance: float = 1e-6


def ours(process: bd.BirthDeath, of: Any = "oriented_tree", **options: Any) -> float:
    return float(process.log_density(TREE, of=of, **options).eval(mode=UNCOMPILED))


def log_g(process: bd.BirthDeath) -> float:
    return math.log(1 - 1 / process.expected_tips(CROWN, start="stem").eval(mode=UNCOMPILED))


def tess_cases() -> Iterator[Case]:
    def call(arguments: str, function: str = "tess.likelihood", ages: str = "ages") -> str:
        return f"{function}({ages}, {arguments})"

    constant = "0.3, 0.1, samplingProbability=0.8"
    one_tip = CONSTANT.tip_count_probability(1, STEM, start="stem", condition="none")
    stem_node = math.log(0.3 * one_tip.eval(mode=UNCOMPILED))
    for theirs, condition in {"survival": "survival", "time": "none", "taxa": "tips"}.items():
        given = f"{constant}, CONDITION='{theirs}'"
        yield Case(call(given), ours(CONSTANT, condition=condition))
        if condition != "tips":
            from_stem = call(f"{given}, MRCA=FALSE", ages=f"c(ages, {STEM})")
            yield Case(from_stem, ours(CONSTANT, start="stem", condition=condition) + stem_node)
    shifts = "c(0.3, 0.4, 0.2), 0.1, rateChangeTimesLambda=c(2, 7), samplingProbability=0.8"
    yield Case(call(shifts, "tess.likelihood.rateshift"), ours(SHIFT))
    event = "massExtinctionTimes=7, massExtinctionSurvivalProbabilities=0.25"
    yield Case(call(f"{constant}, {event}"), ours(EVENT))
    functions = f"function(t) 0.2 * exp(0.05 * ({CROWN} - t)), function(t) 0.1 + 0 * t"
    yield Case(call(f"{functions}, samplingProbability=0.8"), ours(SLOWDOWN), 0.02)
    diversified = "0.3, 0.1, samplingProbability=6/8, samplingStrategy='diversified'"
    yield Case(call(diversified), ours(DIVERSIFIED) - 2 * log_g(DIVERSIFIED) + math.log(5 / 7))
    by_clade = "0.3, 0.1, missingSpecies=2, timesMissingSpecies=6"
    yield Case(call(by_clade), ours(BY_CLADE) - 2 * log_g(BY_CLADE))


def rpanda_cases() -> Iterator[Case]:
    rates = "function(t) 0.2 * exp(0.05 * t), function(t) 0.1, f=0.8, expo.lamb=TRUE, cst.mu=TRUE"
    for origin, theirs, options in [
        (CROWN, "'crown'", {}),
        (STEM, "'stem'", {"start": "stem"}),
        (STEM, "FALSE", {"start": "stem", "condition": "none"}),
    ]:
        call = f"likelihood_bd(tree, {origin}, {rates}, cond={theirs})"
        yield Case(call, ours(SLOWDOWN, **options))


def revbayes_cases() -> Iterator[Case]:
    def labeled(process: bd.BirthDeath, **options: Any) -> float:
        return ours(process, "labeled_history", **options)

    common = f"rootAge={CROWN}, taxa=tree.taxa()"
    constant = f"dnEpisodicBirthDeath(lambdaRates=0.3, muRates=0.1, {common}"
    for theirs, condition in {"survival": "survival", "time": "none", "nTaxa": "tips"}.items():
        call = f'{constant}, rho=0.8, condition="{theirs}")'
        yield Case(call, labeled(CONSTANT, condition=condition))
    common += ', rho=0.8, condition="survival"'
    shifts = "lambdaRates=v(0.2, 0.4, 0.3), lambdaTimes=v(3.0, 8.0), muRates=0.1"
    yield Case(f"dnEpisodicBirthDeath({shifts}, {common})", labeled(SHIFT))
    diversified = f'{constant}, rho=0.75, samplingStrategy="diversified"'
    factor = -2 * log_g(DIVERSIFIED) - math.log(math.comb(7, 5))
    yield Case(f'{diversified}, condition="time")', labeled(DIVERSIFIED, condition="none") + factor)
    uniform = bd.BirthDeath(0.3, 0.1, sampling=0.75)
    ratio = DIVERSIFIED.survival_probability(CROWN) / uniform.survival_probability(CROWN)
    factor += 2 * math.log(ratio.eval(mode=UNCOMPILED))
    yield Case(f'{diversified}, condition="survival")', labeled(DIVERSIFIED) + factor)
    clades = 'incompleteClades=v(clade("A", "B", "C", missing=2))'
    yield Case(f'{constant}, {clades}, condition="survival")', labeled(BY_CLADE))
    event = "lambda=0.3, mu=0.1, phi=0.0, r=0.0, Mu=v(0.75), MuTimeline=v(3.0), Phi=0.8"
    call = f'dnBDSTP({event}, rootAge={CROWN}, taxa=tree.taxa(), condition="sampling")'
    yield Case(call, labeled(EVENT))
    yield from revbayes_fossil_cases()


def revbayes_fossil_cases() -> Iterator[Case]:
    def case(theirs: str, sampling: float = 0.8, **options: Any) -> Case:
        ours = {name: options.pop(name) for name in ("start", "condition") if name in options}
        process = bd.BirthDeath(0.3, 0.1, sampling=sampling, **{"fossilization": 0.2} | options)
        value = process.log_density(FOSSIL_TREE, of="labeled_history", **ours)
        common = f"lambda=0.3, mu=0.1, Phi={sampling}, taxa=fossils.taxa(), initialTree=fossils"
        return Case(f"dnBDSTP({theirs}, {common})", float(value.eval(mode=UNCOMPILED)))

    crown = f"rootAge={CROWN}, phi=0.2"
    for theirs, condition in {"time": "none", "sampling": "sampled"}.items():
        yield case(f'{crown}, r=0.0, condition="{theirs}"', condition=condition)
    yield case(f'{crown}, r=0.0, condition="survival"', 1.0, condition="survival")
    partial = case(f'{crown}, r=0.0, condition="survival"', condition="survival")
    yield partial._replace(expected=partial.expected + 2 * math.log(0.8))
    yield case(f'{crown}, r=0.4, condition="survival"', 1.0, condition="survival", removal=0.4)
    yield case(f'{crown}, r=0.4, condition="sampling"', removal=0.4)
    yield case(f'originAge={STEM}, phi=0.2, r=0.0, condition="sampling"', start="stem")
    event = 'Mu=v(0.75), MuTimeline=v(3.0), r=0.0, condition="sampling"'
    yield case(f"{crown}, {event}", mass_extinctions=bd.MassExtinctions([3], [0.25]))
    shift = f'rootAge={CROWN}, phi=v(0.2, 0.05), phiTimeline=v(2.5), r=0.0, condition="sampling"'
    yield case(shift, fossilization=bd.Piecewise([0.2, 0.05], [2.5]))


def run(command: list[str], script: str) -> list[float]:
    """The numbers that a script prints after the word VALUE."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tree.nwk").write_text(NEWICK)
        Path(folder, "fossils.nwk").write_text(WITH_FOSSILS)
        Path(folder, "script").write_text(script)
        done = subprocess.run(
            [*command, "script"], cwd=folder, input="", capture_output=True, text=True, timeout=600
        )
    values = [float(line.split()[-1]) for line in done.stdout.splitlines() if "VALUE" in line]
    if done.returncode:
        print(done.stdout, done.stderr, file=sys.stderr)
    return values


def run_r(package: str, cases: list[Case]) -> list[float] | None:
    probe = f"cat('VALUE', as.integer(requireNamespace('{package}', quietly=TRUE)), '\\n')"
    if not shutil.which("Rscript") or run(["Rscript"], probe) != [1]:
        return None
    lines = [f"library({package})", "tree <- ape::read.tree('tree.nwk')"]
    lines.append("ages <- as.numeric(ape::branching.times(tree))")
    lines += [f"cat('VALUE', format({case.call}, digits=15), '\\n')" for case in cases]
    return run(["Rscript"], "\n".join(lines))


def run_revbayes(_: str, cases: list[Case]) -> list[float] | None:
    if not shutil.which("rb"):
        return None
    lines = ['setOption("outputPrecision", "15")', 'tree <- readTrees("tree.nwk")[1]']
    lines.append('fossils <- readTrees("fossils.nwk")[1]')
    for index, case in enumerate(cases):
        tree = "fossils" if "fossils" in case.call else "tree"
        lines += [f"x{index} ~ {case.call}", f"x{index}.clamp({tree})"]
        lines.append(f'print("VALUE", x{index}.lnProbability())')
    return run(["rb"], "\n".join([*lines, "q()", ""]))


def main() -> int:
    verdicts = []
    for peer, make_cases, runner in [
        ("TESS", tess_cases, run_r),
        ("RPANDA", rpanda_cases, run_r),
        ("RevBayes", revbayes_cases, run_revbayes),
    ]:
        cases = list(make_cases())
        values = runner(peer, cases)
        print(f"{peer}: {'not installed, skipped' if values is None else f'{len(cases)} cases'}")
        if values is None:
            continue
        values += [math.nan] * (len(cases) - len(values))
        for case, value in zip(cases, values, strict=True):
            gap = value - case.expected
            verdicts.append(abs(gap) <= case.tolerance)
            print(f"  {'ok' if verdicts[-1] else 'FAILED':6} {value:9.4f} {gap:+.0e}  {case.call}")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
