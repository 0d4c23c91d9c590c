"""A saved fit opens as it was, or not at all."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_birthdeath as bd
from pymc_birthdeath._support import netcdf
from pymc_birthdeath._support.compat import as_data_tree
from pymc_birthdeath.many.folder import Folder
from pymc_birthdeath.many.plan import common_axis
from pymc_birthdeath.many.record import Record

pytestmark = [
    pytest.mark.usefixtures("short_report"),
    pytest.mark.filterwarnings("ignore::pymc_birthdeath.ConvergenceWarning"),
]

FITS = Path(__file__).parents[1] / "release" / "011ddfd" / "fits"


@pytest.fixture(scope="module")
def scan():
    return bd.load_fit(FITS / "mass-extinctions")


def damaged(content, step, length):
    """At every `step` bytes: a block of zeros, a changed bit, and the end of the file."""
    for offset in range(0, len(content), step):
        before, rest = content[:offset], content[offset:]
        yield before + bytes(len(rest[:length])) + rest[length:]
        yield before + bytes([rest[0] ^ 1]) + rest[1:]
        yield before


def each_opened(file, versions, path=None):
    """The fit from each version of a file, but for those that are said to be damaged."""
    for content in versions:
        file.write_bytes(content)
        try:
            yield bd.load_fit(path or file)
        except ValueError as error:
            if f"{file} is damaged" not in str(error):
                raise


def rewritten(source, target, name=None, place=..., value=0, checksums=False):
    """A copy that xarray wrote, with some values of one array changed."""
    with xr.open_datatree(source, engine="h5netcdf") as opened:
        groups = opened.load()
    if not checksums:
        groups.attrs.pop("birthdeath_checksums", None)
    if name:
        groups[name].values[place] = value
    groups.to_netcdf(target, engine="h5netcdf")
    return target


@pytest.mark.slow
def test_damage_anywhere_is_noticed(scan, tmp_path):
    file = scan.save(tmp_path) / "posterior.nc"
    whole = file.read_bytes()
    opened = [*each_opened(file, [*damaged(whole, 997, 512), whole[:-1], whole])]
    assert opened
    for found in opened:
        assert as_data_tree(found._record.idata).equals(as_data_tree(scan._record.idata))
        assert found._record.source.settings == scan._record.source.settings


def test_the_arrays_are_verified_when_the_seal_is_gone(scan, tmp_path):
    file = scan.save(tmp_path) / "posterior.nc"
    copy = rewritten(file, tmp_path / "copy.nc", checksums=True)
    assert bd.load_fit(copy).summary().equals(scan.summary())
    rewritten(file, copy, "posterior/speciation", (0, 3), 0.25, checksums=True)
    with pytest.raises(ValueError, match="checksum of /posterior/speciation"):
        bd.load_fit(copy)


def test_other_programs_notice_damaged_draws(scan, tmp_path):
    file = scan.save(tmp_path) / "posterior.nc"
    with h5py.File(file) as opened:
        offset = opened["posterior/speciation"].id.get_chunk_info(0).byte_offset
    content = file.read_bytes()
    file.write_bytes(content[:offset] + bytes(8) + content[offset + 8 :])
    with pytest.raises(OSError, match=r"filter|Fletcher32"):
        rewritten(file, tmp_path / "copy.nc")


def test_the_seal_alone_covers_the_settings(scan, tmp_path):
    file = scan.save(tmp_path) / "posterior.nc"
    content = file.read_bytes().replace(b'"tune": 100', b'"tune": 101')
    for version, message in (content, "its checksum"), (content[:-1], "checksum of birthdeath"):
        file.write_bytes(version)
        with pytest.raises(ValueError, match=message):
            bd.load_fit(file)


@pytest.mark.slow
def test_zeros_anywhere_in_a_file_without_checksums_are_noticed(scan, tmp_path):
    whole = (FITS / "mass-extinctions" / "posterior.nc").read_bytes()
    versions = [*damaged(whole, 768, 512)][::3]
    opened = [*each_opened(tmp_path / "posterior.nc", [*versions, whole])]
    assert opened
    for found in opened:
        assert found.idata.posterior.equals(scan.idata.posterior)
        assert np.array_equal(found.tree.ages, scan.tree.ages)


def test_zeros_that_would_stall_hdf5_are_found_first():
    content = (FITS / "yule" / "posterior.nc").read_bytes()
    first_object = content.index(b"GCOL") + 16
    with pytest.raises(ValueError, match="text cannot be read"):
        netcdf._check_heaps(content[:first_object] + bytes(16) + content[first_object + 16 :])


@pytest.mark.parametrize(
    ("model", "name", "place", "value", "message"),
    [
        ("yule", "posterior/speciation", ..., 0, "exactly 0"),
        ("yule", "posterior/speciation", (1, 5), np.nan, "not finite"),
        ("yule", "posterior/speciation", (1, 5), -0.2, "prior rules out"),
        ("yule", "observed_data/tree", slice(8, 16), 0, "do not ascend"),
        ("yule", "sample_stats/divergence_energy_error", (0, 2), 5000, "divergent steps"),
        ("random-walk", "posterior/speciation_step", (0, 4), 0, "exactly 0"),
        ("random-walk", "posterior/extinction", (0, 4), 0, "do not follow"),
        ("mass-extinctions", "posterior/mass_extinction_count", 1, 0, "likelihood"),
    ],
)
def test_draws_without_checksums_must_be_possible(tmp_path, model, name, place, value, message):
    file = rewritten(FITS / model / "posterior.nc", tmp_path / "fit.nc", name, place, value)
    with pytest.raises(ValueError, match=f"is damaged.*{message}"):
        bd.load_fit(file)


def test_so_must_those_of_a_model_of_ones_own(tmp_path, mock_sampler):
    with pm.Model():
        excess = pm.Deterministic("excess", pm.math.maximum(pm.Normal("level"), 0))
        process = bd.BirthDeath(0.5 + excess, 0.1)
        bd.ReconstructedTree("tree", process, observed=bd.DatedTree([1, 2]))
        fit = bd.sample(draws=50)
    file, copy = fit.save(tmp_path) / "posterior.nc", tmp_path / "copy.nc"
    assert bd.load_fit(rewritten(file, copy)).summary().equals(fit.summary())
    for name in "posterior/level", "birthdeath_processes/speciation_2":
        with pytest.raises(ValueError, match=f"is damaged.*{name.partition('/')[2]}"):
            bd.load_fit(rewritten(file, copy, name, (1, slice(20))))


@pytest.fixture
def pooled(tmp_path):
    """A run as this version writes it, in `tmp_path`."""
    return bd.load_fit(bd.load_fit(FITS / "many-scan").save(tmp_path))


def test_a_damaged_tree_is_not_taken_for_an_unfinished_one(pooled, tmp_path):
    file = tmp_path / "tree-fits" / "000001.npz"
    assert not [*each_opened(file, [file.read_bytes()[:-100]], tmp_path)]
    with pytest.raises(ValueError, match="delete the file"):
        pooled.summary(by_tree=True)
    file.unlink()
    assert bd.load_fit(tmp_path).trees.loc[1, "status"] == "unfinished"


def test_damage_anywhere_in_a_trees_file_is_noticed():
    content = (FITS / "many-scan" / "tree-fits" / "000001.npz").read_bytes()
    whole, listing, n_refused = Record.from_bytes(content), content.index(b"PK\x01\x02"), 0
    in_listing = (content[:listing] + x for x in damaged(content[listing:], 7, 4))
    for version in (*damaged(content, 311, 64), *in_listing):
        try:
            found = Record.from_bytes(version)
        except ValueError:
            n_refused += 1
            continue
        np.testing.assert_equal((found.header, found.arrays), (whole.header, whole.arrays))
    assert n_refused > 200


def test_damage_anywhere_in_the_plan_is_noticed(pooled, tmp_path):
    file = tmp_path / "many-trees.json"
    whole = file.read_bytes()
    opened = [*each_opened(file, [*damaged(whole, 23, 8), whole], tmp_path)]
    assert opened
    assert all(found._record.folder == pooled._record.folder for found in opened)


@pytest.mark.parametrize("youngest", [7.3, 0.73, 0.1, 1e-6])
def test_a_plan_without_a_checksum_must_have_a_possible_axis(tmp_path, youngest):
    file = shutil.copytree(FITS / "many-scan", tmp_path / "run") / "many-trees.json"
    plan = json.loads(file.read_text())
    plan["edges"] = common_axis(youngest, 7.3).tolist()
    file.write_text(json.dumps(plan))
    assert Folder.open(file.parent).plan.edges == plan["edges"]
    plan["edges"][40] *= 1.001
    assert not [*each_opened(file, [json.dumps(plan).encode()], file.parent)]


def test_damaged_pooled_draws_are_reported_and_written_again(pooled, tmp_path):
    file = tmp_path / "posterior.nc"
    file.write_bytes(bytes(512) + file.read_bytes()[512:])
    with pytest.warns(UserWarning, match=r"posterior\.nc is damaged"):
        opened = bd.load_fit(tmp_path)
    assert bd.load_fit(opened.save(tmp_path)).summary().equals(pooled.summary())
