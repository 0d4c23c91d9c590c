import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_trees():
    """The folder of published trees, which are not ours to distribute."""
    default = Path(__file__).parents[2] / "shared" / "trees"
    folder = Path(os.environ.get("BIRTHDEATH_TREES", default))
    if not folder.is_dir():
        pytest.skip(f"no published trees in {folder}; set BIRTHDEATH_TREES to their folder")
    return folder
