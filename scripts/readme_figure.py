"""Run the README's model and save its figure as docs/anoles.png.

python scripts/readme_figure.py
"""

import re
from contextlib import chdir
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import matplotlib.pyplot as plt

import pymc_birthdeath as bd

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    [code] = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    figure = plt.figure(figsize=(7, 2.6), layout="constrained")
    seeded = patch.object(bd, "sample", partial(bd.sample, random_seed=1))
    with seeded, TemporaryDirectory() as folder, chdir(folder):  # The code saves its fit there.
        exec(code, {})
    figure.savefig(ROOT / "docs" / "anoles.png", dpi=100)


if __name__ == "__main__":
    main()
