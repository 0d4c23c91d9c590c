"""Recognise a file by its first bytes, and name the kinds that are given by mistake."""

import re
from enum import Enum

from ..trees.errors import TreeError
from .lexing import UnclosedError, skip_blank
from .printed import is_quoted, is_r8s_log
from .sources import Source, Stream
from .trace import is_trace

_HEAD = 2**20
_EXPORT = "Export trees as Newick or NEXUS, and tables as CSV."
_ALIGNMENT = "Estimate a dated tree from the sequences first."
_MISTAKES = (
    # GMT's tables and R's console have lines that begin with ">" too, with numbers between them.
    (rb">[^\r\n]*+(?:[^\d>]++|>[^\r\n]*+)*+$", f"a FASTA file of sequences. {_ALIGNMENT}"),
    (rb"(?i)clustal |# stockholm|#mega|@.*\s+[ACGTN]{10}", f"a sequence file. {_ALIGNMENT}"),
    (rb"\d+[ \t]+\d+\s+\S+[ \t]+[ACGTUNacgtun?-]{10}", f"a PHYLIP alignment. {_ALIGNMENT}"),
    (
        rb"(?is)<(?:!doctype html|html|head|body)|<[?!].{0,1000}<html",
        "an HTML page. Download the raw file, not the page that shows it.",
    ),
    (rb"<[?!A-Za-z]", f"XML or HTML (phyloXML, NeXML and BEAST input are not read). {_EXPORT}"),
    (rb"\{\\rtf", "rich text (RTF). Save it as plain text."),
    (rb'\{\s*"', f"JSON. {_EXPORT}"),
    (rb"%PDF", f"a PDF. {_EXPORT}"),
    (rb"PK\x03\x04", f"a zip archive or an Excel workbook. Unpack an archive. {_EXPORT}"),
    (rb"\xd0\xcf\x11\xe0", f"an Excel or Word file. {_EXPORT}"),
    (rb"RD[ABX]\d\n|X\n\x00", "an R data file. In R, use ape::write.tree or write.csv."),
    (rb"(?s).{257}ustar", "a tar archive. Unpack it first."),
    (rb"version https://git-lfs", "a Git LFS pointer. Fetch the real file with git lfs pull."),
)
_BINARY = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_NEXUS = re.compile(rb"(?i)#\s?nexus|begin\s+\w+\s*;")
_LATE_NEXUS = re.compile(rb"(?i)(?<![^\r\n])#nexus")
_LENGTH = re.compile(rb":\s*(?:\[[^\[\]]{0,5000}\]\s*)?[-+]?\.?\d[-+.\deE]{0,40}\s*[,)\[]")
_NOTE = re.compile(rb"\s*(?:#|//|% )")
# Two lengths with one label between them, the end of a tree, and the start of a row of numbers.
_SISTERS = re.compile(
    rb":(?:\[[^\[\]]{0,5000}\])?[-+.\deE]{1,40}(?:\[[^\[\]]{0,5000}\])?,\(*+"
    rb"(?:'[^']{0,500}'|[^\s(),:\[]{0,500})(?:\[[^\[\]]{0,5000}\])?:[-+.\d\[]"
)
_TREE_END = re.compile(rb"\)[^()]*;\s*$")
_ROW = re.compile(rb"\s*[-+]?[\d.]+[\s,;][^()]*$")


class Format(Enum):
    """The kinds of text that are read."""

    NEWICK = "Newick"
    NEXUS = "NEXUS"
    TRACE = "trace"
    R8S = "r8s"
    QUOTED = "R console"
    TABLE = "table"


def recognise(source: Source) -> Format:
    """Tell the format from the content alone."""
    with Stream(source) as stream:
        head = stream.read(_HEAD)
    if is_r8s_log(head):
        return Format.R8S
    if is_quoted(head):
        return Format.QUOTED
    try:
        text = head[skip_blank(head) :]
    except UnclosedError:
        return Format.NEXUS if _LATE_NEXUS.search(head) else Format.NEWICK
    if not text and len(head) < _HEAD and b"\x00" not in head:
        content = "holds only comments" if b"[" in head else "is empty"
        raise TreeError(f"the file {content}. Check that it was written in full.")
    for pattern, what in _MISTAKES:
        if re.match(pattern, text[:4096]):
            raise TreeError(f"this is {what}")
    # A tree may have any character in a quoted label, and its parser refuses the others.
    is_tree = text.startswith(b"(") or _NEXUS.match(text)
    if not is_tree and _BINARY.search(head[:4096].rstrip(b"\x00") or head):
        raise TreeError(f"this is a binary or damaged file, not text. {_EXPORT}")

    if _NEXUS.match(text) or (
        (late := _LATE_NEXUS.search(text)) and not _LENGTH.search(text, 0, late.start())
    ):
        return Format.NEXUS
    if not text or text.startswith(b"("):
        return Format.TRACE if b";\t" in text and is_trace(text) else Format.NEWICK
    if _holds_tree(text):
        return Format.TRACE if is_trace(text) else Format.NEWICK
    # What is left of Newick has too few lengths to be dated: "A;", "name (A,B);", "A:1,B:1".
    line = text.strip()
    broken = (line.endswith(b";") and b"c(" not in line) or _LENGTH.search(line)
    return Format.NEWICK if broken and len(line.splitlines()) == 1 else Format.TABLE


def _holds_tree(text: bytes) -> bool:
    """Whether a tree follows other text. A citation, "(Journal 12:345, 2001)", is much like one."""
    lines = [x for x in text.splitlines() if x.strip() and not _NOTE.match(x)]
    text = b"\n".join(lines)
    if b"(" not in text or len(_LENGTH.findall(text, text.find(b"("))) < 2:
        return False
    ends = (_TREE_END.search(x[-300:]) for x in lines)
    return bool(_SISTERS.search(text) or (any(ends) and not _ROW.match(lines[-1])))
