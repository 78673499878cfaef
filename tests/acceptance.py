"""A catalogue of runs that go through every part of the estimators, by public names alone."""

from functools import partial

import numpy as np

import setvalued as sv
from setvalued.studies.tracking import START, tracking_initial, tracking_model
from tests import curved, everyday, reference
from tests.everyday import Case, simulated, vehicle, within


def tracking(error=True, steps=200):
    model = tracking_model(model_error=error)
    return Case(model, tracking_initial(), sv.simulate(model, START, steps).measurements)


def field(model, copies=1, steps=200, spikes=False, **keywords):
    """Return a log of a model whose first sensor has some more keywords."""
    first = model.sensors[0]
    sensors = [
        sv.Sensor(first.observation, noise=first.noise, noise_gain=first.noise_gain, **keywords)
    ] * copies
    case = simulated(model.with_sensors(sensors), within(*[20] * model.size), steps)
    return case._replace(
        rows=case.rows + np.eye(copies)[0] * 50 * spikes * (np.arange(steps) % 100 == 50)[:, None]
    )


def level():
    return sv.Model(1, [sv.Sensor(1, noise=within(0.2))], noise=within(0.1))


def stored(file, name):
    case = next(case for case in listed(file) if case["name"] == name)
    if file == "nonlinear.json":
        return curved.reference_log(case)
    inputs = case.get("inputs")
    return Case(
        *reference.boxed_system(case), np.array(case["measurements"], float)[:300], inputs and inputs[:299]
    )


def listed(file):
    content = reference.load(file)
    if "cora" in file:
        return [{"name": name, **case} for name, case in content.items()]
    return content if isinstance(content, list) else content["systems"]


def entry(make, method="run", kind=sv.WindowEstimator, **keywords):
    """Return a function that prepares a run, and returns the function that makes it."""

    def prepare():
        log = make()
        estimator = kind(log.model, log.initial, **keywords)
        if method == "step":
            return lambda: list(map(estimator.restarted().step, log.rows))
        if method == "certify":
            return partial(
                estimator.run, log.rows[:60], None if log.inputs is None else log.inputs[:59], certify=True
            )
        return partial(getattr(estimator, method), log.rows, log.inputs, times=log.times)

    return prepare


plain, fast = partial(tracking, False), everyday.PLAIN["vehicle, 100 Hz"]
CENTRAL, DISTRIBUTED = {"kind": sv.CentralizedEstimator}, {"kind": sv.DistributedEstimator}
RUNS = {
    **{name: entry(make) for name, make in (everyday.PLAIN | everyday.VARIED).items()},
    **{f"{name}, step": entry(everyday.PLAIN[name], "step") for name in ("vehicle, 10 Hz", "heaters, 1 Hz")},
    **{name: entry(partial(curved.simulated, name, 60)) for name in curved.SYSTEMS},
    "vehicle, smooth": entry(fast, "smooth"),
    "vehicle, certify": entry(fast, "certify"),
    "drag": entry(everyday.dragged),
    "drag, smooth": entry(partial(everyday.dragged, 100), "smooth"),
    "drag, certify": entry(everyday.dragged, "certify"),
    "level": entry(lambda: field(level(), steps=20_000)),
    "level, step": entry(lambda: field(level(), steps=500), "step"),
    "level, smooth": entry(lambda: field(level()), "smooth"),
    "level, outliers": entry(lambda: field(level(), steps=5000, spikes=True, outliers=(1, 10))),
    "level, faulty": entry(lambda: field(level(), 3, spikes=True), max_faulty=1),
    "vehicle, outliers": entry(lambda: field(vehicle(0.1), spikes=True, outliers=(1, 10))),
    "vehicle, outliers, smooth": entry(lambda: field(vehicle(0.1), steps=60, outliers=(1, 10)), "smooth"),
    "vehicle, faulty": entry(lambda: field(vehicle(0.1), 3, spikes=True), max_faulty=1),
    "vehicle, faulty, smooth": entry(lambda: field(vehicle(0.1), 3, 80), "smooth", max_faulty=1),
    "vehicle, period": entry(lambda: field(vehicle(0.1), period=[50])),
    "vehicle, delay": entry(lambda: field(vehicle(0.1), delay=3)),
    "pendulum, smooth": entry(partial(curved.simulated, "pendulum", 60), "smooth"),
    "pendulum, certify": entry(partial(curved.simulated, "pendulum", 60), "certify"),
    "pendulum, window 3": entry(partial(curved.simulated, "pendulum", 100), window=3),
    "pendulum, centralized": entry(partial(curved.simulated, "pendulum", 100), **CENTRAL),
    "tracking": entry(tracking),
    "tracking, step": entry(tracking, "step"),
    "tracking, window 3": entry(tracking, window=3),
    "tracking, window 12": entry(partial(tracking, steps=50), window=12),
    "tracking, centralized": entry(partial(tracking, steps=2000), **CENTRAL),
    "tracking, centralized, step": entry(partial(tracking, steps=500), "step", **CENTRAL),
    "tracking, centralized, box": entry(tracking, bound="box", **CENTRAL),
    "tracking, centralized, faulty": entry(tracking, max_faulty=1, **CENTRAL),
    "tracking, centralized, certify": entry(tracking, "certify", **CENTRAL),
    "tracking, distributed": entry(tracking, **DISTRIBUTED),
    "exact tracking": entry(plain),
    **{f"exact tracking, window {k}": entry(partial(plain, steps=80), window=k) for k in (1, 3, 20, None)},
    "exact tracking, window 3, smooth": entry(partial(plain, steps=80), "smooth", window=3),
}


def reference_runs():
    """Return the runs of the reference values, if they are there."""
    files = ["everyday.json", "model_error.json", "nonlinear.json", "cora_benchmarks.json"]
    cases = [
        (file, case["name"]) for file in files if (reference.FOLDER / file).exists() for case in listed(file)
    ]
    return {f"{file[:-5]}: {name}": entry(partial(stored, file, name)) for file, name in cases}


def widths(estimates):
    """Return each state's mean half-width over the second half of a run."""
    return np.mean([estimate.radius for estimate in list(estimates)[len(estimates) // 2 :]], axis=0).tolist()
