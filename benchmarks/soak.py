"""A million steps over random systems, with noise and model error on their bounds.

It counts escapes, crashes and the programs that Newton hands over, and watches the memory of `step`.
"""

import gc
import tracemalloc
import warnings
from collections import Counter
from functools import partial
from unittest import mock

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

import setvalued as sv
from benchmarks.measuring import Sheet
from setvalued.bounding.bounder import Bounder
from setvalued.studies.tracking import START, tracking_initial, tracking_model
from tests.systems import LFR_KINDS, random_system

SYSTEMS = 1_050
#: Each estimator, and its steps per system: fewer where a step solves many programs.
ESTIMATORS = [
    (sv.CentralizedEstimator, 4_000),
    (partial(sv.CentralizedEstimator, bound="box"), 300),
    (partial(sv.CentralizedEstimator, weights="axes"), 200),
    (sv.DistributedEstimator, 250),
    (sv.WindowEstimator, 30),
]


def soak_one(seed):
    """Run one system. Its LFR structure, estimator, unit and gaps all follow from the seed."""
    rng = np.random.default_rng(seed)
    make, steps = ESTIMATORS[seed % len(ESTIMATORS)]
    model, initial = random_system(seed, LFR_KINDS[seed % len(LFR_KINDS)], scale=10.0 ** rng.integers(-6, 7))
    states, rows = sv.simulate(model, initial, steps, noise="boundary", seed=seed)
    rows[rng.random(rows.shape) < rng.choice([0, 0.1])] = np.nan
    counts = Counter()
    newton, series, hand_over = Bounder._newton, Bounder.bound_series, Bounder._hand_over

    def counted_newton(self, chain, goal, answers):
        status = newton(self, chain, goal, answers)
        if not answers.multipliers.size:  # A hand-over repeats the call, to keep the multipliers.
            counts.update(solves=len(answers.stalled), handed=int(answers.stalled.sum()))
        return status

    def counted_series(self, premises, goal, rows):
        done = series(self, premises, goal, rows)
        counts.update(solves=done * (2 * model.size * goal.sides + len(goal.weights)))
        return done

    def counted_hand_over(*arguments):
        used = hand_over(*arguments)
        counts.update(unsolved=used == "fallback")
        return used

    with (
        mock.patch.multiple(
            Bounder, _newton=counted_newton, bound_series=counted_series, _hand_over=counted_hand_over
        ),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", sv.SolverWarning)
        try:
            counts.update(steps=steps, escapes=int((~make(model, initial).run(rows).contains(states)).sum()))
        except Exception as error:
            counts.update(crashes=1)
            print(f"seed {seed}: {error!r}")
    return counts


def memory_growth(steps):
    """Return the bytes that `step` retains per step, once it has settled."""
    model = tracking_model()
    estimator, sizes = sv.CentralizedEstimator(model, tracking_initial()), []
    halves = np.split(sv.simulate(model, START, 2 * steps).measurements, 2)
    estimator.run(halves[0][:2])
    tracemalloc.start()
    for rows in halves:
        for row in rows:
            estimator.step(row)
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return (sizes[1] - sizes[0]) / steps


def main(systems=SYSTEMS):
    growth = memory_growth(50_000)
    runs = Parallel(n_jobs=-1, return_as="generator")(delayed(soak_one)(seed) for seed in range(systems))
    total = sum(tqdm(runs, total=systems, mininterval=10), Counter())
    sheet = Sheet(f"Soak: {systems:,} systems, {total['steps']:,} steps, {total['solves']:,} programs")
    sheet.add("escapes", total["escapes"], most=0)
    sheet.add("crashes", total["crashes"], most=0)
    sheet.add(
        "programs handed over, per cent",
        100 * total["handed"] / total["solves"],
        most=0.1,
        note=total["handed"],
    )
    sheet.add("programs that no solver finished", total["unsolved"])
    sheet.add("bytes retained per step, from step 50,000 to 100,000", growth, most=1)
    return sheet.status
