"""Nonlinear models beside interval contraction in codac, the cost of outliers, and two real logs.

For the logs, run ``python -m benchmarks.nonlinear FOLDER``, with woods/dataset2.mat and uwb/ranges.csv in
that folder. The model files in examples/ say where they are published.
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import setvalued as sv
from benchmarks.measuring import Sheet, best_times, duration
from tests import curved, everyday

STEPS = 120
#: The mean half-widths of hulls of states that are known to fit each log.
INNER = {"woods": [0.149, 0.147, 0.188], "cleaned ranges": [1.258, 4.813], "raw ranges": [2.074, 5.805]}


def by_codac(name, log):
    """Return codac's mean half-widths, and its seconds."""
    keys = ("states", "motion", "readings", "process", "errors", "lower", "upper")
    task = dict(zip(keys, curved.SYSTEMS[name], strict=False))
    task |= {"rows": log.rows.tolist(), "inputs": [[]] * STEPS if log.inputs is None else log.inputs.tolist()}
    program = [sys.executable, Path(__file__).with_name("codac_contraction.py")]
    result = json.loads(subprocess.check_output(program, input=json.dumps(task), text=True))
    lower, upper = np.transpose(result["bounds"], (1, 0, 2))
    assert (lower <= log.truth + 1e-9).all() and (log.truth - 1e-9 <= upper).all()
    return (upper - lower).mean(axis=0) / 2, result["seconds"]


def beside_codac(sheet):
    for name in curved.SYSTEMS:
        log = curved.simulated(name, STEPS)
        ours, (theirs, seconds) = log.run(), by_codac(name, log)
        assert ours.contains(log.truth).all()
        ratios, (own,) = theirs / ours.radius.mean(axis=0), best_times(log.run, rounds=2)
        note = f"{duration(own / STEPS)} a row, codac {duration(seconds / STEPS)}"
        sheet.add(f"{name}: codac's width over ours, least", ratios.min(), least=1, note=note)
        sheet.add(
            f"{name}: the same, on its worst state", ratios.max(), least=None if "rational" in name else 3
        )


def outliers(sheet, steps=600):
    level = sv.Model(1, [sv.Sensor(1, noise=everyday.within(0.2))], noise=everyday.within(0.1))
    models = {"level": level, **{f"vehicle, {rate} Hz": everyday.vehicle(1 / rate) for rate in (1, 10, 100)}}
    for name, model in (models | {"two masses": everyday.masses(2).model}).items():
        case, sensor = everyday.simulated(model, everyday.within(*[20] * model.size), steps), model.sensors[0]
        wild = sv.Sensor(sensor.observation, noise=sensor.noise, outliers=(1, 10))
        rows = case.rows + 50 * (np.arange(steps) % 100 == 50)[:, None]
        spoiled = case._replace(model=model.with_sensors([wild]), rows=rows)
        wider = (
            spoiled.run().radius[steps // 2 :].mean(axis=0) / case.run().radius[steps // 2 :].mean(axis=0)
        ).max()
        plain, own = best_times(case.run, spoiled.run, rounds=2)
        note = f"{duration(own / steps)} a row, {wider:.2f} times as wide"
        sheet.add(f"{name}: time with outliers=(1, 10), in plain runs", own / plain, most=15, note=note)


def real_logs(sheet, folder):
    logs = (
        curved.woods_log(folder / "woods"),
        *(curved.ranges_log(folder / "uwb", raw) for raw in (False, True)),
    )
    for (name, inner), log in zip(INNER.items(), logs, strict=True):
        start = time.process_time()
        found = log.run()
        seconds, radii = time.process_time() - start, found.radius.mean(axis=0)
        recorded = 0.1 * len(log.rows) if log.times is None else (log.times[-1] - log.times[0]) / 1e9
        sheet.add(f"{name}: rows that miss the truth", (~found.contains(log.truth)).sum(), most=0)
        sheet.add(
            f"{name}: worst width over the inner hull's", (radii / inner).max(), most=1.3, note=radii.round(3)
        )
        note = f"{duration(seconds / len(found))} a row"
        sheet.add(
            f"{name}: times faster than recorded",
            recorded / seconds,
            least=1 if "raw" in name else 10,
            note=note,
        )


def main(folder=None):
    sheet = Sheet("Nonlinear models")
    beside_codac(sheet)
    outliers(sheet)
    if folder:
        real_logs(sheet, Path(folder))
    return sheet.status


if __name__ == "__main__":
    raise SystemExit(main(*sys.argv[1:2]))
