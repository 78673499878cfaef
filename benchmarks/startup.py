"""What a user waits for before the first result: the import, the compilation, and a warm demo."""

import os
import subprocess
import sys
import tempfile
import time

from benchmarks.measuring import Sheet, duration

FIRST_STEP = """
import setvalued as sv
unit = sv.Box(-1, 1)
model = sv.Model([[1, 1], [0, 1]], [sv.Sensor([1, 0], noise=unit)], noise_gain=[0.5, 1])
sv.{}Estimator(model, sv.Box([-1, -1], [1, 1])).run([0] * 40)
"""


def wall_time(folder, *arguments, rounds=1):
    """Return the least wall time of a new interpreter whose compiler cache is in `folder`."""
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        environment = {**os.environ, "NUMBA_CACHE_DIR": folder}
        subprocess.run(
            [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
        )
        times.append(time.perf_counter() - start)
    return min(times)


def main():
    sheet = Sheet("Start-up: wall time of a new interpreter")
    with tempfile.TemporaryDirectory() as folder:
        ours = wall_time(folder, "-c", "import setvalued", rounds=7)
        peer = wall_time(folder, "-c", "import numpy, scipy.linalg", rounds=7)
        note = f"{duration(ours)} / {duration(peer)}"
        sheet.add("import setvalued / import numpy, scipy.linalg", ours / peer, most=2, note=note)
        for kind in ("Window", "Centralized"):
            code = "-c", FIRST_STEP.format(kind)
            sheet.add(
                f"{kind}Estimator: first run with its compilation, seconds", wall_time(folder, *code), most=40
            )
            sheet.add(f"{kind}Estimator: first run once cached, seconds", wall_time(folder, *code, rounds=3))
        sheet.add("warm demo, seconds", wall_time(folder, "-m", "setvalued", "demo", rounds=3), most=5)
    return sheet.status
