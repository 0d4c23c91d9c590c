"""Execute the notebooks, and store their outputs in them.

    python scripts/run_notebooks.py [--quick] [NOTEBOOK ...]

A notebook fails on an error, after five minutes, on a warning about its model, on a convergence
warning outside a cell tagged `convergence-lesson`, or on outputs that are unfit to commit. It is
then left as it was.

`--quick` runs every cell with the sampler replaced (see `notebook_quick.py`), and writes nothing.
"""

import argparse
import base64
import io
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import nbformat
from ipykernel.kernelspec import get_kernel_dict
from jupyter_client.kernelspec import KernelSpec, KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode
from PIL import Image

SCRIPTS = Path(__file__).resolve().parent
NOTEBOOKS = SCRIPTS.parent / "notebooks"
LESSON_TAG = "convergence-lesson"
MOST_SECONDS = 300
MOST_BYTES = 500_000

CONVERGENCE_WARNING = re.compile(
    r"ConvergenceWarning|Do not rely on these results|The rhat statistic|"
    r"The effective sample size per chain|\d+ divergences? after tuning|maximum tree depth|"
    r"too small to check convergence|Only one chain was sampled"
)
# Those left out come from the machine, and from the prior draws of a quick run.
_MODEL_WARNING = re.compile(r"\b(?:User|Tree)Warning: (?!PyTensor could not|Estimated shape).*")
_UNFIT_TEXT = {
    "a path": re.compile(r"(?<![\w.:/<])/(?:[\w.-]+/){2,}|\b[A-Z]:\\|site-packages"),
    "a time": re.compile(r"\b\d{1,2}:\d\d:\d\d|took \d+ seconds"),
    "a progress bar": re.compile(r"[━█\r]|<progress"),
}
_STORED_TYPES = {"text/plain", "text/html", "text/markdown", "image/png"}

# These lines describe the machine, not the model.
_COMMENTARY = re.compile(
    r"^(Sampling \d+ chains? for .* took \d+ seconds\.|(Multiprocess|Sequential) sampling \(.*)\n",
    re.MULTILINE,
)
_PREAMBLE = """
import warnings
warnings.formatwarning = lambda text, category, *_, **__: f"{category.__name__}: {text}\\n"
del warnings
"""
_QUICK_PREAMBLE = f"__import__('runpy').run_path({str(SCRIPTS / 'notebook_quick.py')!r})['apply']()"
_METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


class ThisInterpreter(KernelSpecManager):
    """Whatever kernels are installed, use the Python that runs this script."""

    def get_kernel_spec(self, kernel_name: str) -> KernelSpec:
        # With any other backend no figure is stored, and a cell draws on the last cell's axes.
        inline = {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
        return KernelSpec(**get_kernel_dict(), env=inline)


def execute(notebook: NotebookNode, folder: str, *, quick: bool, seconds: float) -> None:
    """Run the cells in a new kernel that works in `folder`, and put their outputs into them."""
    sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
    deadline = time.monotonic() + seconds
    client = NotebookClient(
        notebook,
        km=AsyncKernelManager(kernel_spec_manager=ThisInterpreter(), **sockets),
        timeout_func=lambda _: max(1, round(deadline - time.monotonic())),
        record_timing=False,
        coalesce_streams=True,
        store_widget_state=False,
        resources={"metadata": {"path": folder}},
    )

    def unseen(code: str) -> None:
        reply = client.wait_for_reply(client.kc.execute(code, silent=True))["content"]
        if reply["status"] != "ok":
            raise CellExecutionError("\n".join(reply["traceback"]), reply["ename"], reply["evalue"])

    client.reset_execution_trackers()
    with client.setup_kernel(cleanup_kc=True):
        unseen(_PREAMBLE + quick * _QUICK_PREAMBLE)
        for index, cell in enumerate(notebook.cells):
            client.execute_cell(cell, index, execution_count=client.code_cells_executed + 1)
            for output in cell.get("outputs", ()):
                if found := _MODEL_WARNING.search(output.get("text", "")):
                    raise CellExecutionError(found[0], "Warning", found[0])
            if quick and "quick" in cell.metadata:
                unseen(cell.metadata["quick"])


def tidy(notebook: NotebookNode) -> None:
    """Remove what differs from one machine to the next, and shrink the figures."""
    notebook.metadata = nbformat.from_dict(_METADATA)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            for output in cell.outputs:
                if output.output_type == "stream":
                    output.text = _COMMENTARY.sub("", output.text)
                elif "image/png" in output.get("data", {}):
                    output.data["image/png"] = _with_palette(output.data["image/png"])
            cell.outputs = [output for output in cell.outputs if output.get("text") != ""]


def _with_palette(encoded: str) -> str:
    """A figure in 256 colours, which takes a third of the space."""
    image = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    buffer = io.BytesIO()
    image.quantize(method=Image.Quantize.MAXCOVERAGE).save(buffer, "png", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def problems(notebook: NotebookNode) -> Iterator[str]:
    """Every reason not to commit an executed notebook."""
    if (size := len(nbformat.writes(notebook).encode())) > MOST_BYTES:
        yield f"It takes {size:,} bytes, more than {MOST_BYTES:,}."
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for number, cell in enumerate(cells, 1):
        if cell.execution_count != number:
            yield f"Code cell {number} was not executed in its turn."
        for output in cell.outputs:
            if output.output_type == "error":
                yield f"Code cell {number} raised {output.ename}."
            data = output.get("data", {})
            for kind in data.keys() - _STORED_TYPES:
                yield f"Code cell {number} shows {kind}, which needs a live kernel or a script."
            texts = [value for kind, value in data.items() if kind.startswith("text/")]
            text = "\n".join([output.get("text", ""), *texts])
            patterns = dict(_UNFIT_TEXT)
            if LESSON_TAG not in cell.metadata.get("tags", []):
                patterns["a convergence warning"] = CONVERGENCE_WARNING
            for what, pattern in patterns.items():
                if found := pattern.search(text):
                    yield f"Code cell {number} shows {what}: {text[found.start() :][:300]!r}"


def run(path: Path, *, quick: bool, seconds: float) -> bool:
    """Execute one notebook, print how it went, and return whether it passed."""
    notebook = nbformat.read(path, as_version=4)
    wall, cpu = time.monotonic(), sum(os.times()[:4])
    try:
        with tempfile.TemporaryDirectory() as folder:
            execute(notebook, folder, quick=quick, seconds=seconds)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        found = [str(error)]
    else:
        tidy(notebook)
        found = [] if quick else list(problems(notebook))
    wall, cpu = time.monotonic() - wall, sum(os.times()[:4]) - cpu
    if wall > seconds:
        found.append(f"It took more than {seconds:g} seconds.")
    if not (found or quick):
        nbformat.write(notebook, path)
    print(f"{path.name}: {'FAILED' if found else 'ok'}, {wall:.0f} s wall, {cpu:.0f} s CPU")
    print("".join(f"  {problem}\n" for problem in found), end="", flush=True)
    return not found


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default all of them")
    parser.add_argument("--quick", action="store_true", help="only check that every cell runs")
    parser.add_argument(
        "--seconds", type=float, default=MOST_SECONDS, help="the limit for each notebook"
    )
    arguments = parser.parse_args()
    paths = arguments.notebooks or sorted(NOTEBOOKS.glob("*.ipynb"))
    if missing := [str(path) for path in paths if not path.is_file()]:
        parser.error(f"No such notebook: {', '.join(missing)}")
    passed = [run(path, quick=arguments.quick, seconds=arguments.seconds) for path in paths]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
