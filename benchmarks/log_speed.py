"""Processor time for each row of `setvalued run` on a one-state model, over that of `run` in Python."""

import contextlib
import io
import tempfile
import time
from pathlib import Path

import setvalued as sv
from benchmarks.log_memory import MODEL, write_log
from setvalued import cli

TARGET = 2.0


def least_seconds(work):
    """Return the best of three, which leaves out loading the kernels."""
    times = []
    for _ in range(3):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def main(rows=50_000):
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stderr(io.StringIO()):
        model, log, table = (Path(name, file) for file in ("model.toml", "log.csv", "bounds.csv"))
        model.write_text(MODEL)
        write_log(log, rows)
        file = sv.load_model(model)
        measurements = sv.read_log(log, file).measurements
        library = least_seconds(lambda: sv.CentralizedEstimator(file.model, file.initial).run(measurements))
        words = ["run", str(model), str(log), "--method", "centralized", "-o", str(table)]
        command = least_seconds(lambda: cli.main(words))
    print(
        f"For each row: {1e6 * library / rows:.1f} µs in Python, {1e6 * command / rows:.1f} µs as a command"
    )
    print(f"Ratio: {command / library:.2f} (target: at most {TARGET:g})")
    return 0 if command <= TARGET * library else 1
