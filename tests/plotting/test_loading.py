import os
import subprocess
import sys

import pytest

# Stop at the import of Matplotlib, which is slow, and report whether it would have seen the variable.
FIRST_IMPORT = """
import importlib, os, sys

class Reached(Exception):
    pass

class Watcher:
    def find_spec(self, name, *details):
        if name == "matplotlib":
            raise Reached(os.environ.get("MPLBACKEND"))

sys.meta_path.insert(0, Watcher())
for name in ("plotting.canvas", "studies.demo", "studies.papers.charts", "studies.comparison.figure"):
    try:
        importlib.import_module(f"setvalued.{name}")
    except Reached as seen:
        print(seen)
"""
DRAWING = """
import io, os, setvalued as sv
sv.plotting.plot_sets({"a": sv.Box([0, 0], [1, 1])}).savefig(io.BytesIO())
import matplotlib
print(os.environ["MPLBACKEND"], matplotlib.get_backend())
"""


def printed(code, backend):
    environment = os.environ | {"MPLBACKEND": backend}
    return subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).split()


def test_every_way_to_matplotlib_is_guarded():
    assert printed(FIRST_IMPORT, "absent") == ["None"] * 4


@pytest.mark.parametrize("backend", ["absent", "svg"])
def test_a_backend_is_used_if_it_exists(backend):
    variable, used = printed(DRAWING, backend)
    assert variable == backend and (used == backend) == (backend == "svg")
