"""The examples on their published logs, against exact answers from other readers and other algorithms."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sparse
from scipy.optimize import linprog

import setvalued as sv
from tests.files.samples import real_log


def interval_recursion(start, drifts, lowers, uppers):
    """Return the exact bounds of one drifting quantity, given an interval that holds it in each row."""
    (low, high), bounds = start, []
    for drift, lower, upper in zip(drifts, lowers, uppers, strict=True):
        low, high = max(low - drift, lower), min(high + drift, upper)
        bounds.append((low, high))
    return np.array(bounds).T


def assert_encloses_tightly(lower, upper, low, high):
    assert (lower <= low + 1e-9).all() and (upper >= high - 1e-9).all()
    assert np.mean(upper - lower) <= 1.01 * np.mean(high - low)


@pytest.mark.parametrize("flags", [[], ["--bound", "box"]])
def test_thermometers(command, flags):
    model, log = real_log("thermometers")
    t1, t2, truth = pd.read_csv(log)[["t1 (°C)", "t2 (°C)", "Tref (°C)"]].to_numpy().T
    drifts = [0] + [0.007] * 7521
    low, high = interval_recursion(
        (15, 25), drifts, np.maximum(t1 - 0.5, t2 - 1), np.minimum(t1 + 0.5, t2 + 1)
    )
    assert np.mean(high - low) / 2 == pytest.approx(0.4992, abs=5e-5)

    outcome = command("run", model, log, *flags)
    lower, upper = (side[:, 0] for side in outcome.bounds("temperature"))
    assert outcome.status == 0 and "7,522 of 7,522 rows" in outcome.err and "newton 7,522" in outcome.err
    assert ((lower <= truth) & (truth <= upper)).all()
    assert_encloses_tightly(lower, upper, low, high)


def test_uwb(command):
    model, log = real_log("uwb")
    fixes, track = pd.read_csv(log), pd.read_csv(log.with_name("trajectory.csv"))
    gaps = np.diff(fixes.timestamp, prepend=fixes.timestamp[0]) / 1e9
    outcome = command("run", model, log)
    # The first fix comes 35 ms before the track starts, so the command has no truth for it.
    assert outcome.status == 0 and "2,234 of 2,234 rows (1 more without truth)" in outcome.err
    for axis, radius, exact in ("x", 2, 1.992), ("y", 7.5, 7.301):
        low, high = interval_recursion((-100, 100), 3.1 * gaps, fixes[axis] - radius, fixes[axis] + radius)
        assert np.mean(high - low) / 2 == pytest.approx(exact, abs=5e-4)
        lower, upper = (side[:, 0] for side in outcome.bounds(axis))
        truth = np.interp(fixes.timestamp, track.timestamp, track[axis])
        assert ((lower <= truth) & (truth <= upper)).all()
        assert_encloses_tightly(lower, upper, low, high)


def test_motes(command):
    model, log = real_log("motes")
    first, second = (np.loadtxt(str(log).replace("moteid1", f"moteid{i}"), skiprows=1) for i in (1, 2))
    assert (first[:, 0] == second[:, 0]).all()
    # With one of two sensors wrong, the state lies near one reading or the other. `miss` is by how much
    # mote 1's interval misses the prediction.
    low, high, exact, miss = 20.05, 39.95, [], []
    for readings in zip(first[:, 3], second[:, 3], strict=True):
        parts = [(max(low - 0.05, y - 0.3), min(high + 0.05, y + 0.3)) for y in readings]
        miss.append(parts[0][0] - parts[0][1])
        possible = [(a, b) for a, b in parts if a <= b + 1e-9]
        low, high = min(a for a, _ in possible), max(b for _, b in possible)
        exact.append((low, high))
    miss = np.array(miss)

    outcome = command("run", model, log, "--max-faulty", 1)
    faulty = np.array([row["faulty"] for row in outcome.rows])
    convicted = faulty == "mote1"
    assert outcome.status == 0 and set(faulty) == {"", "mote1"}
    assert convicted[miss > 1e-9].all() and (miss > 1e-9).sum() == 33
    assert (first[convicted, 4] == 1).all()
    assert_encloses_tightly(*(side[:, 0] for side in outcome.bounds("temperature")), *np.array(exact).T)


def smallest_heater_bound(model, u, y):
    """Minimise r over states x, process noises v and r itself, with |y − Hx| ≤ r."""
    steps = len(y)
    before, after = sparse.eye_array(steps - 1, steps), sparse.eye_array(steps - 1, steps, k=1)
    motion = sparse.kron(after, np.eye(4)) - sparse.kron(before, model.transition)
    noise = sparse.kron(sparse.eye_array(steps - 1), np.eye(4, 2))
    H, ones = sparse.kron(sparse.eye_array(steps), np.eye(2, 4, 2)), np.ones((2 * steps, 1))
    A = sparse.block_array([[motion, -noise, None], [H, None, -ones], [-H, None, -ones]], format="csr")
    bounds = (
        [(-1, 1)] * 4 + [(None, None)] * (4 * steps - 4) + [(-0.05, 0.05)] * (2 * steps - 2) + [(0, None)]
    )
    cost, split = np.eye(1, A.shape[1], A.shape[1] - 1)[0], 4 * (steps - 1)
    driven = (u[:-1] @ model.input_gain.T).ravel()
    return linprog(cost, A[split:], np.r_[y.ravel(), -y.ravel()], A[:split], driven, bounds).fun


def test_heaters(command):
    model, log = real_log("heaters")
    outcome = command("run", model, log)
    assert outcome.status == 0 and len(outcome.rows) == 599

    file, table = sv.load_model(model), np.loadtxt(log, delimiter=",", skiprows=1)
    u, y = table[:, 1:3], table[:, 3:5] - table[0, 3:5]
    exact = smallest_heater_bound(file.model, u, y)
    assert exact == pytest.approx(0.301, abs=5e-4)
    assert 0.35 * sv.smallest_scale(file.model, file.initial, y, u).scale == pytest.approx(exact, rel=1e-6)
    status, out, _ = command("check", model, log)
    reported = float(re.search(r"'thermometer1': radius at least ([\d.]+)", out)[1])
    assert status == 0 and exact <= reported <= exact + 1e-4
