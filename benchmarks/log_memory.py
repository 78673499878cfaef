"""Peak memory of `setvalued run` on a long text log, over its peak on a log a tenth as long."""

import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

TARGET = 1.02

MODEL = """
initial = { radius = [5.0] }
dynamics = { transition = [[1.0]], noise = { radius = [0.01] } }
sensors = [{ columns = ["reading"], observation = [[1.0]], noise = { radius = [0.5] } }]
log = { time = "seconds", truth = ["truth"] }
"""


#: With a rate that no sensor reads, the default window has to keep rows.
MODEL_WITH_RATE = """
initial = { radius = [5.0, 1.0] }
dynamics = { transition = [[1.0, 1.0], [0.0, 1.0]], noise_gain = [[0.5], [1.0]], noise = { radius = [0.05] } }
sensors = [{ columns = ["reading"], observation = [[1.0, 0.0]], noise = { radius = [0.5] } }]
log = { time = "seconds", truth = { x1 = "truth" } }
"""


def write_log(path, rows):
    with path.open("w") as stream:
        stream.write("seconds,reading,truth\n")
        for k in range(rows):
            truth = math.sin(k / 200)
            stream.write(f"{k},{truth + 0.45 * math.sin(k * k):.4f},{truth:.4f}\n")


def peak_megabytes(folder, rows):
    """Run the command in a process of its own, and return that process's peak resident memory."""
    log, table = folder / "log.csv", folder / "bounds.csv"
    write_log(log, rows)
    words = [sys.executable, "-m", "setvalued", "run", folder / "model.toml", log, "-o", table]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        summary = process.stderr.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode or f"{rows:,} of {rows:,} rows" not in summary:
        raise RuntimeError(summary)
    return usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def main(rows=1_000_000):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.toml").write_text(MODEL_WITH_RATE)
        # Compiling the kernels, if they are not cached yet, takes more than any log.
        peak_megabytes(folder, 10)
        short, long = peak_megabytes(folder, rows // 10), peak_megabytes(folder, rows)
    print(f"Peak memory: {short:.1f} MB at {rows // 10:,} rows, {long:.1f} MB at {rows:,} rows")
    print(f"Ratio: {long / short:.3f} (target: at most {TARGET:g})")
    return 0 if long <= TARGET * short else 1
