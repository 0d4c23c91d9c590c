"""Run the README's model and save its figure as docs/anoles.png.

python scripts/readme_figure.py
"""

import re
from functools import partial
from pathlib import Path
from unittest.mock import patch

import matplotlib.pyplot as plt
import pymc as pm

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    [code] = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    figure = plt.figure(figsize=(7, 2.6), layout="constrained")
    with patch.object(pm, "sample", partial(pm.sample, random_seed=1, chains=4, cores=1)):
        exec(code, {})
    figure.savefig(ROOT / "docs" / "anoles.png", dpi=100)


if __name__ == "__main__":
    main()
