"""Every way in which NEXUS names the tips of a tree."""

import pickle

import pytest

from pymc_birthdeath import TreeError, read_tree, read_trees

APES = "begin taxa; title apes; dimensions ntax=3; taxlabels Homo Pan Mus; end;\n"
TREES = "begin taxa; TITLE 'Other taxa'; taxlabels Abies Picea Pinus; end;\n"
ROWS = "Homo ACGT\nPan ACGT\nMus ACGT\n"


def trees(commands="", tips="1 2 3"):
    return "begin trees; {} tree t = (({}:1,{}:1):1,{}:2); end;\n".format(commands, *tips.split())


def data(rows=ROWS, form="", block="data", dimensions="ntax=3 nchar=4"):
    return f"begin {block}; dimensions {dimensions}; format {form}; matrix\n{rows}; end;\n"


FORMS = {
    "keys in another case": trees("translate a Homo, B Pan, c Mus;", "A b C"),
    "keys that differ in case": trees("translate a Homo, A Pan, c Mus;", "a A C"),
    "keys with spaces": trees("translate 'k 1' Homo, k_2 Pan, 3 Mus;", "K_1 'k_2' 03"),
    "keys before names": APES + trees("translate Pan Homo, Homo Pan;", "Pan Homo Mus"),
    "keys before numbers": APES + trees("translate 3 Homo, 1 Pan, 2 Mus;", "3 1 2"),
    "names in another case": APES + trees(tips="HOMO pan Mus"),
    "names beside keys": trees("translate 1 Homo, 2 Pan, 3 Mus;", "homo 2 Mus"),
    "names beside numbers": APES + trees(tips="Homo 2 03"),
    "some keys": APES + trees("translate h homo;", "h 2 MUS"),
    "keys for numbers": APES + trees("translate a 3, b 2, c 1;", "c b a"),
    "comments": trees("translate [x] 1 [it's] Homo [,], 2\n'Pan'[y], 3 \"Mus\";"),
    "taxlabels in the trees block": trees("taxlabels Homo Pan Mus;"),
    "data": data() + trees(),
    "no-break spaces": (data() + trees()).replace(" ", "\u00a0"),
    "data in another case": data() + trees(tips="1 PAN mus"),
    "data with spaces": data("Homo AC GT Pan A C\nG T\nMus\nACGT") + trees(),
    "data with sets": data("Homo {A C}(G,T)AC Pan [1] A[x]CGT 'Mus' ....", "matchchar=.") + trees(),
    "interleaved": data("Homo AC\nPan [c] AC\nMus AC\n\nHOMO GT\nPan GT\nMus GT", "interleave")
    + trees(),
    "not interleaved": data("Homo AC\nGT Pan ACGT Mus ACGT", "Interleave = No") + trees(),
    "continuous": data(
        "Homo 1.5 22 Pan 3 4.25\nMus -1 ?", "datatype=continuous", dimensions="ntax=3 nchar=2"
    )
    + trees(),
    "tokens": data("Homo red big Pan red small Mus blue ?", "tokens", dimensions="ntax=3 nchar=2")
    + trees(),
    "transposed": data("c1 ACG", "transpose; taxlabels Homo Pan Mus") + trees(),
    "new taxa": data(block="characters", dimensions="newtaxa ntax=3 nchar=4") + trees(),
    "unaligned": data("Homo AC GT, Pan A,\nMus ACG", block="unaligned", dimensions="newtaxa ntax=3")
    + trees(),
    "distances": data(
        "Homo 0\nPan 1e-2 0\nMus 2 2.5 0", block="distances", dimensions="newtaxa ntax=3"
    )
    + trees(),
    "taxa before data": APES + data("Mus ACGT Pan ACGT Homo ACGT") + trees(),
    "characters in another order": APES + data("Mus ACGT Pan ACGT", block="characters") + trees(),
    "link to the first": APES + TREES + trees("title x; LINK Taxa = APES;"),
    "link to the last": TREES + APES + trees("link characters = x taxa='apes';"),
    "link with spaces": APES.replace("apes", "'Great apes'")
    + TREES
    + trees("link taxa=great_apes;"),
    "link to data": data().replace("data;", "data; title d;") + TREES + trees("link taxa = d;"),
    "the same taxa twice": APES + APES.replace("apes", "again") + trees(),
    "keys need no link": APES + TREES + trees("translate 1 Homo, 2 Pan, 3 Mus;"),
    "names need no sound list": data("Homo AC") + trees(tips="Homo Pan Mus"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_to_name_a_tip(form):
    assert read_tree("#NEXUS\n" + FORMS[form]).tip_labels == ("Homo", "Pan", "Mus")


def test_each_trees_block_has_its_own_taxa():
    characters = data("Pinus ACGT Picea ACGT Abies ACGT", block="characters")
    text = "#NEXUS\n" + APES + trees() + TREES + trees() + characters + trees()
    sample = read_trees(text + trees("link taxa=apes;") + "#NEXUS\n" + trees())
    expected = ["Homo", "Abies", "Abies", "Homo", "1"]
    assert [tree.tip_labels[0] for tree in sample] == expected
    store = pickle.loads(pickle.dumps(sample))._store
    assert [store.load(index)[0].tip_labels[0] for index in range(5)] == expected


@pytest.mark.parametrize(
    ("written", "label"),
    [
        ("'Grevy's zebra'", "Grevy's zebra"),
        ("'Grevy''s zebra'", "Grevy's zebra"),
        ("Grevy's_zebra", "Grevy's_zebra"),
        ('"Grevy\'s zebra"', "Grevy's zebra"),
        ("'d'Urville's frog'", "d'Urville's frog"),
        ("'Grevy's zebra (wild)'", "Grevy's zebra (wild)"),
        ("'l'été'", "l'été"),
        ("Rosa_'Peace'", "Rosa_'Peace'"),
    ],
)
def test_apostrophes(written, label):
    for text in (
        trees(f"translate 1 {written}, 2 'B', 3 C;"),
        APES.replace("Homo Pan Mus", f"{written} 'B' C") + trees(),
        data(f"{written} ACGT 'B' ACGT C ACGT") + trees(),
        f"(({written}:1,'B':1):1,C:2);",
    ):
        assert read_tree(text + "\n").tip_labels == (label, "B", "C")


def test_a_name_keeps_its_underscores():
    text = APES.replace("Homo", "'Homo sapiens'") + trees(tips="Homo_sapiens 2 3")
    assert read_tree(text).tip_labels[0] == "Homo_sapiens"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (trees("translate 1 'A', 2 'Jones' frog', 3 C;"), "line 2, column 33: .*apostrophe"),
        (trees("translate 1 'Grevy's zebra, wild', 2 B, 3 C;"), "column 26: .*apostrophe"),
        (TREES.replace("Abies", "'Jones' frog'") + trees(), "only partly quoted"),
        (APES.replace("Homo", "Homo sapiens") + trees(), "4 names for NTAX=3"),
        (data("Homo ACGTA Pan ACGT Mus ACGT") + trees(), "List each taxon once in TAXLABELS"),
        (data("c1 ACG c2 ACG c3 ACG", "transpose") + trees(), "TAXLABELS"),
        (data("ACGT\nACGA\nACGC", "nolabels interleave") + trees(), "TAXLABELS"),
        (APES + TREES + trees(), "2 blocks list different taxa.*LINK"),
        (APES + TREES + trees("link taxa = absent;"), "2 blocks list different taxa"),
        (APES + trees(tips="1 2 4"), "tip '4' is not in"),
        (APES + trees(tips="0 1 2"), "tip '0' is not in"),
        (APES + trees("translate 1 Mus, 2 Pan;"), "'3' is the number of 'Mus'"),
        (APES + trees("translate 1 Homo 2 Pan 3 Mus;"), "check the commas"),
    ],
    ids=lambda value: "" if "begin" in value else value,
)
def test_doubtful_names_are_refused(text, message):
    with pytest.raises(TreeError, match=message):
        read_tree("#NEXUS\n" + text)
