"""The site, built by `make docs`.

Its source folder is the repository's root, so that the links that work on GitHub work here too.
"""

import logging
from importlib.metadata import version as installed_version

from sphinx.application import Sphinx

# The theme's colour library would otherwise turn on every other library's chatter.
logging.basicConfig(level=logging.WARNING)

project = html_title = "pymc-birthdeath"
copyright = "The pymc-birthdeath developers"
release = installed_version(project)

CONTENTS = {
    "Manual": [
        "docs/mathematics",
        "docs/input",
        "docs/fitting",
        "docs/models",
        "docs/priors",
        "docs/event-ages",
        "docs/fossils",
        "docs/cladograms",
        "docs/clades",
        "docs/geological-time",
        "docs/sampling",
        "docs/checking",
        "docs/arviz",
        "docs/comparison",
        "docs/many-trees",
        "docs/simulation",
        "docs/other-programs",
        "docs/limits",
    ],
    "Course": ["notebooks/README", "notebooks/[0-9]*"],
    "Reference": ["docs/site/api", "docs/site/commands", "src/pymc_birthdeath/data/README"],
    "Project": [
        "docs/validation",
        "docs/performance",
        "docs/architecture",
        "CONTRIBUTING",
        "CHANGELOG",
    ],
}

root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs/**",
    "notebooks/README.md",
    "notebooks/[0-9]*.ipynb",
    "src/pymc_birthdeath/data/README.md",
]
exclude_patterns = [".*", "build"]

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_click",
]

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
nb_execution_mode = "off"
nb_merge_streams = True

add_module_names = False
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "py:obj"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # For 100 columns.
html_copy_source = False
html_static_path = ["site/static"]
html_css_files = ["outputs.css"]
html_extra_path = ["site/index.html"]


def add_contents(_: Sphinx, name: str, source: list[str]) -> None:
    """Give the README the sidebar, which GitHub would show as a block of code."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            lines = ["```{toctree}", f":caption: {caption}", ":glob:", ":hidden:", *pages, "```"]
            source[0] += "\n" + "\n".join(lines) + "\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_contents)
