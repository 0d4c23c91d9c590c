"""NEXUS, traces, encodings, and files that hold no tree."""

import bz2
import gzip
import io
import lzma
import os
import re

import pytest

from pymc_birthdeath import TreeError, TreeWarning, read_tree, read_trees
from pymc_birthdeath.readers import splitting

FIRST, SECOND = "((A:1,'B é':1):1,C:2);", "((A:2,C:2):1,'B é':3);"
ONE, TWO = "((1:1,2:1):1,3:2)", "((1:2,3:2):1,2:3)"
TRANSLATE = "translate 1 A, 2 'B é', 3 C;"
NEXUS = f"#NEXUS\nbegin trees;\n{TRANSLATE}\ntree a = {ONE};\ntree b = {TWO};\nend;\n"
TRACE = f"Iteration\tPosterior\tpsi\n0\t-9.5\t{FIRST}\n10\t-inf\t{SECOND}\n"
BOTH = [read_tree(FIRST), read_tree(SECOND)]

FORMS = {
    "newick": f"{FIRST}\n{SECOND}\n",
    "one line": FIRST + SECOND,
    "named": f"first\t{FIRST}\nsecond\t{SECOND}\n",
    "nexus": NEXUS,
    "capitals": NEXUS.replace("begin trees", "BEGIN Trees").replace("tree ", "UTREE * "),
    "no header": NEXUS.removeprefix("#NEXUS\n"),
    "title": "Dated trees (second run)\n" + NEXUS,
    "comments": NEXUS.replace("\n", " [it's; \"[tree x = (A:1,B:1);]]\n"),
    "annotated names": NEXUS.replace("a =", "'a = (b)' [&lnP=-3,x={1,2}] = [&R]"),
    "trailing comma": NEXUS.replace("3 C;", "3 C,\n;"),
    "last tree unended": NEXUS.replace(f"{TWO};", TWO),
    "other blocks": NEXUS.replace(
        "begin trees;",
        "begin data; format symbols=\"0 1\"; matrix A 0(01)1 'B;' 011; end;\n"
        "begin trees; title 'end;'; link taxa = x;",
    )
    + 'begin figtree; set a="b;c"; set tree=5"; end;',
    "taxon numbers": NEXUS.replace(TRANSLATE, "").replace(
        "#NEXUS", "#NEXUS begin taxa; dimensions ntax=3; taxlabels A 'B é' C; endblock;"
    ),
    "two files joined": f"#NEXUS begin trees; {TRANSLATE} tree a={ONE}; end;\n\ufeff#NEXUS\n"
    f"begin trees; translate 1 A, 2 C, 3 'B é'; tree a=((1:2,2:2):1,3:3); end;",
    "trace": TRACE,
    "trace with a title": "Run 1\n# seed 4\n\n" + TRACE,
    "trace resumed": TRACE.replace("\n10", "\nIteration\tPosterior\tpsi\n10"),
    "trace with later columns": TRACE.replace(";", ";\t0.5"),
    "trace with trees first": f"psi\tIteration\n{FIRST}\t0\n{SECOND}\t10\n",
    "trace without semicolons": TRACE.replace(";", ""),
    "trace with commas": TRACE.replace("\t", ","),
    "trace with semicolons": TRACE.replace("\t", ";"),
    "trace with spaces": TRACE.replace("\t", " "),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_every_form_gives_the_same_trees(form, line_end):
    text = FORMS[form].replace("\n", line_end)
    assert list(read_trees(text)) == BOTH


@pytest.mark.parametrize("form", FORMS)
def test_where_the_reads_fall_does_not_matter(form, monkeypatch):
    monkeypatch.setattr(splitting, "LOOKAHEAD", 12)
    for size in (1, 7, 16):
        monkeypatch.setattr(splitting, "CHUNK", size)
        assert list(read_trees(FORMS[form])) == BOTH


@pytest.mark.parametrize("form", ["newick", "nexus", "trace"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_files_are_read_by_content(form, pack, encoding, tmp_path):
    path = tmp_path / "trees.csv"
    path.write_bytes(pack(FORMS[form].encode(encoding)))
    assert list(read_trees(path)) == BOTH


def test_a_support_value_is_not_translated():
    tree = read_tree(f"#NEXUS begin trees; {TRANSLATE} tree a = ((1:1,2:1)1:1,3:2); end;")
    assert tree.to_newick() == "((A:1.0,'B é':1.0)1:1.0,C:2.0);"


def test_numeric_taxa_are_labels_and_not_positions():
    text = f"#NEXUS begin taxa; taxlabels 3 1 2; end; begin trees; tree a = {ONE}; end;"
    assert read_tree(text).tip_labels == ("1", "2", "3")


def test_an_unfinished_run_is_read_with_a_warning():
    with pytest.warns(TreeWarning, match="no END"):
        assert list(read_trees(NEXUS.removesuffix("end;\n"))) == BOTH


@pytest.mark.filterwarnings("error")
def test_no_truncated_nexus_is_read_in_silence():
    for end in range(len(NEXUS.removesuffix(";\n"))):
        with pytest.raises((TreeError, TreeWarning)):
            read_trees(NEXUS[:end].encode())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \n\n", "empty"),
        (b"[nothing]\n", "only comments"),
        (b">seq1 (Pinus)\nACGT\n", "FASTA"),
        (b" 2 12\nA  ACGTACGTACGT\n", "PHYLIP"),
        (b"\n<!DOCTYPE html><html>(A:1,B:1);", "HTML page"),
        (b"<?xml version='1.0'?><phyloxml>", "XML"),
        (b"{\\rtf1 (A:1,B:1);}", "RTF"),
        (b"PK\x03\x04\x14\x00", "Excel"),
        (gzip.compress(b"RDX3\nX\n"), "R data"),
        (b"version https://git-lfs", "LFS"),
        (bytes(range(256)), "binary"),
        (bytes(100), "binary"),
        (b"Not Found\n", "no tree"),
        (b"(A\x81:1,B:1);", "column 2: .*neither UTF-8 nor"),
        (b"(A:1," + b" " * 5000 + b"B\x00:1);", "control character"),
        (gzip.compress(NEXUS.encode())[:-20], "cut off"),
        (gzip.compress(NEXUS.encode())[:-8] + bytes(8), "damaged"),
        (NEXUS.encode("utf-16")[:-1], "cut off"),
        (b"#NEXUS begin data; matrix A ACGT; end;", "holds no tree"),
        (NEXUS.replace(TWO, TWO[:-2] + "x)"), "index 1, line 5, column 25"),
        (NEXUS.replace(", 3 C", ""), "tip '3' is not in the TRANSLATE"),
        (NEXUS.replace("3 C", "2 C"), "repeats a key"),
        (NEXUS.replace("3 C;", "3 C"), "line 3.*holds a tree"),
        (NEXUS.replace("trees;", "trees").replace(TRANSLATE, ""), "holds a tree"),
        (NEXUS.replace("tree a", "tre a"), "line 4.*holds a tree"),
        (NEXUS.replace("a =", "a"), "no '='"),
        (NEXUS.replace(f"{ONE};", ONE), "second tree"),
        (NEXUS + "begin data; matrix A ACGT\nbegin trees; tree c=(A:1,B:1);", "line 8.*not ended"),
        (NEXUS + "begin x; title 'a; end; begin trees; tree c=(A:1,B:1);", "line 7.*quote"),
        (TRACE + "20\t-8", "line 4.*cut off"),
        (TRACE.replace(FIRST, "lost"), "line 2.*holds no tree"),
        (TRACE.replace(FIRST, f"{FIRST}\t{SECOND}"), "2 trees"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_refusals_name_the_file_and_cause(content, message, tmp_path):
    path = tmp_path / "input.tre"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(TreeError) as caught:
        read_trees(path)
    name, _, rest = str(caught.value).partition("input.tre")
    assert name == f"{tmp_path}{os.sep}"
    assert re.search(message, rest)


@pytest.mark.parametrize(
    "name", ["tree", "pines.nwk", "pines (1).tre", "(old) pines.nex", "a,b/c.t", r"C:\x (2)\y.nwk"]
)
def test_a_mistyped_path_is_no_parse_error(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(FileNotFoundError, match="no such file") as caught:
        read_tree(name)
    assert isinstance(caught.value, TreeError)


def test_a_near_miss_is_suggested(tmp_path):
    (tmp_path / "conifers.nwk").write_text(FIRST, encoding="utf-8")
    with pytest.raises(TreeError, match=r"Did you mean .*conifers\.nwk"):
        read_tree(tmp_path / "conifer.nwk")


def test_other_things_are_refused(tmp_path):
    with pytest.raises(TreeError, match="directory"):
        read_tree(tmp_path)
    with pytest.raises(TreeError, match="type NoneType"):
        read_tree(None)


def test_open_files_and_pipes():
    assert read_tree(io.StringIO(FIRST)) == BOTH[0]
    reader, writer = os.pipe()
    os.write(writer, gzip.compress(NEXUS.encode()))
    os.close(writer)
    assert list(read_trees(f"/dev/fd/{reader}")) == BOTH
    os.close(reader)
