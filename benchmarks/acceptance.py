"""Hold this checkout against another one: no run of `tests/acceptance.py` may be 2% wider or 10% slower.

``python -m benchmarks.acceptance FOLDER [WORD ...]`` takes the runs whose names have one of the words. The
two checkouts take turns, each in a process of its own, so that both meet the same load.
"""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

from benchmarks.measuring import Sheet, best_times, duration

ROOT, ROUNDS = Path(__file__).resolve().parents[1], 5


def serve(folder):
    """Time each run that is named on the standard input, with the packages of a checkout."""
    sys.path.insert(0, folder)
    import kalman_baselines  # noqa: F401
    import setvalued  # noqa: F401

    sys.path.pop(0)
    from tests import acceptance

    warnings.simplefilter("ignore")
    runs, ready = acceptance.RUNS | acceptance.reference_runs(), {}
    print(json.dumps(list(runs)), flush=True)
    for name in map(str.strip, sys.stdin):
        if name not in ready:
            run = runs[name]()
            ready = {name: (run, acceptance.widths(estimates := run()), len(estimates))}
        run, widths, rows = ready[name]
        print(json.dumps([widths, best_times(run, rounds=1)[0] / rows, rows]), flush=True)


def main(folder, *words):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": ROOT}
    options["env"] = os.environ | {
        "OMP_NUM_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
        "NUMBA_NUM_THREADS": "1",
    }
    code = "import sys, benchmarks.acceptance as own; own.serve(sys.argv[1])"
    workers = [
        subprocess.Popen([sys.executable, "-c", code, str(Path(f).resolve())], **options)
        for f in (folder, ROOT)
    ]
    names, _ = (json.loads(worker.stdout.readline()) for worker in workers)

    def ask(worker, name):
        print(name, file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    sheet = Sheet(f"This checkout over {folder}")
    for name in (name for name in names if not words or any(word in name for word in words)):
        rounds = [[ask(worker, name) for worker in workers]]
        while len(rounds) < ROUNDS and rounds[0][0][1] * rounds[0][0][2] * len(rounds) < 1:
            rounds.append([ask(worker, name) for worker in workers])
        theirs, ours = (min(found[1] for found in side) for side in zip(*rounds, strict=True))
        wider = max(new / old for old, new in zip(rounds[0][0][0], rounds[0][1][0], strict=True))
        sheet.add(f"{name}: worst width", wider, most=1.02)
        sheet.add(f"{name}: time", ours / theirs, most=1.1, note=f"{duration(ours)} a row")
    for worker in workers:
        worker.communicate()
    return sheet.status


if __name__ == "__main__":
    raise SystemExit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
