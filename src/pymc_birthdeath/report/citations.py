"""The works behind what a report shows."""

from typing import NamedTuple

from ..geology.chart import VERSION


class Citation(NamedTuple):
    purpose: str
    work: str
    doi: str

    @property
    def is_of_model(self) -> bool:
        """Whether it describes a model or a prior, and not a check or a program."""
        return self in (_MODEL, _FOSSILS, _FIELDS, _SCAN)

    @property
    def in_brief(self) -> str:
        """As in the text of a paper: "May et al. 2016"."""
        authors, _, rest = self.work.partition(" (")
        return f"{authors.split()[0]}{' et al.' * (',' in authors)} {rest[:4]}"


_MODEL = Citation(
    "The model",
    "Höhna S (2015). The time-dependent reconstructed evolutionary process with a key-role for "
    "mass-extinction events. Journal of Theoretical Biology 380:321–331",
    "10.1016/j.jtbi.2015.06.005",
)
_FOSSILS = Citation(
    "Fossils and sampled ancestors",
    "Gavryushkina A, Welch D, Stadler T, Drummond AJ (2014). Bayesian inference of sampled "
    "ancestor trees for epidemiology and fossil calibration. PLoS Computational Biology "
    "10:e1003919",
    "10.1371/journal.pcbi.1003919",
)
_FIELDS = Citation(
    "The prior on rates through time",
    "Magee AF, Höhna S, Vasylyeva TI, Leaché AD, Minin VN (2020). Locally adaptive Bayesian "
    "birth-death model successfully detects slow and rapid rate shifts. PLoS Computational Biology "
    "16:e1007999",
    "10.1371/journal.pcbi.1007999",
)
_SCAN = Citation(
    "The scan for events",
    "May MR, Höhna S, Moore BR (2016). A Bayesian approach for detecting the impact of "
    "mass-extinction events on molecular phylogenies when rates of lineage diversification may "
    "vary. Methods in Ecology and Evolution 7:947–959",
    "10.1111/2041-210X.12563",
)
_GAMMA = Citation(
    "The gamma statistic",
    "Pybus OG, Harvey PH (2000). Testing macro-evolutionary models using incomplete molecular "
    "phylogenies. Proceedings of the Royal Society B 267:2267–2272",
    "10.1098/rspb.2000.1278",
)
_CONGRUENCE = Citation(
    "Congruent histories and pulled rates",
    "Louca S, Pennell MW (2020). Extant timetrees are consistent with a myriad of "
    "diversification histories. Nature 580:502–505",
    "10.1038/s41586-020-2176-1",
)
_SENSITIVITY = Citation(
    "Prior sensitivity",
    "Kallioinen N, Paananen T, Bürkner P-C, Vehtari A (2024). Detecting and diagnosing prior and "
    "likelihood sensitivity with power-scaling. Statistics and Computing 34:57",
    "10.1007/s11222-023-10366-5",
)
_CHART = Citation(
    f"Geological time, from version {VERSION} of the chart (© International Commission on "
    "Stratigraphy, CC BY 4.0)",
    "Cohen K, Harper D, Gibbard P, Car N (2025). The ICS international chronostratigraphic chart "
    "this decade. Episodes 48:105–115",
    "10.18814/epiiugs/2025/025001",
)
_PYMC = Citation(
    "PyMC",
    "Abril-Pla O et al. (2023). PyMC: a modern, and comprehensive probabilistic programming "
    "framework in Python. PeerJ Computer Science 9:e1516",
    "10.7717/peerj-cs.1516",
)


# The works that a likelihood may name.
WORKS = {"fossils": _FOSSILS, "gamma": _GAMMA, "congruence": _CONGRUENCE}


def citations(*, fields: bool, scans: bool, of_data: list[str], chart: bool) -> list[Citation]:
    """List the works that apply to a page."""
    return [
        _MODEL,
        *[_FIELDS] * fields,
        *[_SCAN] * scans,
        *(work for name, work in WORKS.items() if name in of_data),
        _SENSITIVITY,
        *[_CHART] * chart,
        _PYMC,
    ]
