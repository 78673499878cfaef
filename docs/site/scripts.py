"""Sphinx extension: run each script of examples/, and make a page of its text, code, output and figures."""

import base64
import io
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest import mock

import jupytext
from matplotlib import pyplot


def output(text: str) -> Iterator[str]:
    if text.strip():
        yield f"```{{code-block}} text\n:class: output\n\n{text.rstrip()}\n```"


def notebook(script: Path, source: str) -> Iterator[str]:
    """Run a script cell by cell, and yield the parts of its page."""
    pyplot.switch_backend("Agg")
    namespace = {"__name__": "__main__"}
    for cell in jupytext.reads(source, "py:percent").cells:
        if cell.cell_type != "code":
            yield cell.source
            continue
        with redirect_stdout(io.StringIO()) as printed, mock.patch.object(pyplot, "show"):
            exec(compile(cell.source, script.name, "exec"), namespace)
        yield f"```python\n{cell.source}\n```"
        yield from output(printed.getvalue())
        for number in pyplot.get_fignums():
            pyplot.figure(number).savefig(image := io.BytesIO(), format="png", dpi=130)
            data = base64.b64encode(image.getvalue()).decode()
            yield f'<img alt="The figure that the code above draws" src="data:image/png;base64,{data}">'
        pyplot.close("all")


def program(script: Path, source: str) -> Iterator[str]:
    """Run a script that is no notebook, and yield the parts of its page."""
    yield "# " + script.stem.replace("_", " ").capitalize()
    yield f"```python\n{source}```"
    yield from output(subprocess.check_output([sys.executable, "-X", "utf8", script], encoding="utf-8"))


def render(app, name, source):
    script = Path(app.env.doc2path(name))
    if script.suffix == ".py":
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            parts = list((notebook if source[0].startswith("# %%") else program)(script, source[0]))
        source[0] = "\n\n".join([*parts, f"{{download}}`Download the script <{script.name}>`"])


def setup(app):
    app.connect("source-read", render)
