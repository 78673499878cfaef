"""A small model and log, and the means to write variants of them."""

from pathlib import Path

import pytest

import setvalued as sv

ROOT = Path(__file__).parents[2]
REAL_LOGS = {
    "thermometers": "merged-20250407-114016.csv",
    "heaters": "data.txt",
    "uwb": "LS.csv",
    "motes": "multihop_outdoor_moteid1_data.txt",
}

MODEL = """
states = ["level"]

[initial]
center = [20.0]
radius = [5.0]

[dynamics]
{dynamics}
noise = {{ radius = [0.25] }}

[[sensors]]
name = "inner"
columns = [{first}]
observation = [[1.0]]
noise = {{ radius = [0.5] }}

[[sensors]]
name = "outer"
columns = [{second}]
observation = [[1.0]]
noise = {{ radius = [1.0] }}
{sensor}

[log]
{log}
"""
DISCRETE = "transition = [[1.0]]"
LABELLED = f'{DISCRETE}\nstep = "row"'
CONTINUOUS = "continuous = true\ndynamics = [[0.0]]"

LOG = "time,inner (°C),outer\n0,19.5,20.25\n0.5,19.75,20\n1,19.625,19.5\n1.5,20,20.5\n"
READINGS = [[19.5, 20.25], [19.75, 20], [19.625, 19.5], [20, 20.5]]
TIMES = (0, 0.5, 1, 1.5)


def model_text(log='time = "time"', dynamics=DISCRETE, first='"inner (°C)"', second='"outer"', sensor=""):
    return MODEL.format(log=log, dynamics=dynamics, first=first, second=second, sensor=sensor)


def real_log(name):
    """Return an example's model file and its published log, or skip."""
    log = ROOT.parent / "shared" / "data" / name / REAL_LOGS[name]
    if not log.exists():
        pytest.skip("the published logs are not beside the checkout")
    return ROOT / "examples" / f"{name}.toml", log


class Folder:
    def __init__(self, path):
        self.path = path

    def write(self, name, content):
        path = self.path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    def model(self, text=None, **parts):
        return self.write("model.toml", model_text(**parts) if text is None else text)

    def read(self, content=LOG, sort=False, **parts):
        path = content if isinstance(content, Path) else self.write("log.csv", content)
        return sv.read_log(path, sv.load_model(self.model(**parts)), sort=sort)

    def refusal(self, content=LOG, **parts):
        with pytest.raises(sv.FileError) as caught:
            self.read(content, **parts)
        return str(caught.value)
