"""The `compare` function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import kalman_baselines as kb
from setvalued.arrays import Array, as_count, as_vector
from setvalued.diagnosis.bisection import with_scaled_noise
from setvalued.errors import ModelError
from setvalued.estimators.base import Estimator
from setvalued.estimators.clock import no_infinity
from setvalued.files.errors import counted
from setvalued.models import BaseModel
from setvalued.models.continuous import durations_of
from setvalued.models.inputs import aligned, input_rows, measurement_rows, state_rows
from setvalued.models.simulation import GAUSSIAN_SIGMAS, NOISE_KINDS
from setvalued.models.stage import require_set
from setvalued.models.stamps import as_stamps
from setvalued.sets import Set
from setvalued.studies.comparison.methods import FILTERS, Data, Setting, explain, label_methods
from setvalued.studies.comparison.results import Comparison, Failure
from setvalued.studies.comparison.scenarios import Simulator
from setvalued.studies.comparison.scores import Tally
from setvalued.studies.comparison.spreading import spread
from setvalued.studies.comparison.stochastic import Rule, describe_rule
from setvalued.studies.comparison.wording import percent

#: The covariance rule that is right for a kind of noise. The others, and logs, get "uniform".
MATCHING_RULE: dict[str, Rule] = {"gaussian": GAUSSIAN_SIGMAS, "boundary": "boundary"}
#: A process first gives each kind of method this many rows untimed, so that loading code does not count.
WARM_UP_ROWS = 5
_warm: set[str] = set()
NOISE_WORDS = {
    "uniform": "uniform in its bounds",
    "boundary": "on its bounds",
    "bias": "stuck at one point of its bounds",
    "gaussian": f"Gaussian with its bounds at {GAUSSIAN_SIGMAS:g}σ",
}


def compare(
    model: BaseModel,
    initial: Set,
    methods: Sequence[Any] | Mapping[str, Any] = ("window", "centralized", "kalman"),
    *,
    measurements: ArrayLike | None = None,
    truth: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    times: Any = None,
    runs: int | None = None,
    steps: int | None = None,
    start: ArrayLike | None = None,
    noise: str | None = None,
    noise_scale: float | None = None,
    model_error: bool | None = None,
    seed: int | None = None,
    covariance: Rule | None = None,
    sigmas: float = 3.0,
    max_faulty: int = 0,
    jobs: int | None = None,
    after_run: Callable[[], object] | None = None,
) -> Comparison:
    """Score several methods on the same simulated runs or, given `measurements`, on a log.

    Parameters
    ----------
    methods
        A list, or a mapping from labels, of names and of ready estimators or `kalman_baselines` filters.
        The names are "window" (also "window:8", "window:all"), "centralized" and "distributed" (also with
        ":box" and ":axes"), "kalman", "random-matrix", "information", "sequential", "distributed-kalman"
        and "matrix-weighted".
    truth
        The log's true states, with NaN where they are unknown.
    runs, steps, start, noise, model_error, seed
        The simulation: by default 100 runs of 50 steps from a random point of `initial`, with uniform noise,
        model error, zero `inputs` and seed 0. See `simulate`.
    noise_scale
        The simulated noises are this many times what the model states. Above 1, the bounds are wrong.
    covariance
        How a bound becomes a named filter's covariance: "uniform", "boundary", the number of standard
        deviations in a bound, or a function from a set to a matrix. The default is the true covariance of
        Gaussian or boundary noise, and otherwise "uniform".
    sigmas
        A filter's region is the ellipsoid that has the probability of ± so many standard deviations.
    max_faulty
        Goes to the named set-valued estimators.
    jobs
        joblib's ``n_jobs``; -1 is all cores. ``joblib.parallel_config`` chooses the backend. No figure but
        the time depends on either.
    after_run
        Called once for each run, to show progress.
    """
    if not isinstance(model, BaseModel):
        raise ModelError(f"model must be a Model or a ContinuousModel, but is {type(model).__name__}.")
    require_set(initial, "initial", model.size)
    if not isinstance(sigmas, Real) or not 0 < sigmas <= 30:
        raise ModelError(f"sigmas must be above 0 and at most 30, but is {sigmas!r}.")
    if jobs is not None and (not isinstance(jobs, Integral) or not jobs):
        raise ModelError(f"jobs is {jobs!r}. Give a number of processes, or -1 for one on each core.")
    options = {"runs": runs, "steps": steps, "start": start, "noise": noise, "noise_scale": noise_scale}
    options |= {"model_error": model_error, "seed": seed}
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    source: Simulator | Data
    if measurements is None:
        if truth is not None:
            raise ModelError("truth belongs to a log. Give its measurements too, or drop truth.")
        source, runs, heading = _simulation(model, initial, inputs, times, **given)
    elif given:
        raise ModelError(f"{next(iter(given))} is for simulated runs. Drop it, or drop the log.")
    else:
        source, runs = _log(model, measurements, truth, inputs, times), 1
        heading = f"A log of {counted(len(source.truth), 'row')}."

    steps = len(source.inputs) + 1
    durations = durations_of(model, source.times, steps)
    rule = MATCHING_RULE.get(noise or "", "uniform") if covariance is None else covariance
    setting = Setting(model, initial, rule, float(sigmas), as_count(max_faulty, "max_faulty"), durations)
    trial = _Trial(setting, label_methods(methods), source)
    conditions = (heading, *trial.check(describe_rule(rule)))

    tallies = {label: Tally(steps, model.size) for label in trial.methods}
    failures = []
    for run, outcomes in enumerate(spread(trial, range(runs), 1 if isinstance(source, Data) else jobs)):
        for label, (rows, step, reason) in (outcomes or trial.lost("its process died")).items():
            if rows:
                tallies[label].add(*rows)
            if reason:
                failures.append(Failure(label, run, step, reason))
        if after_run is not None:
            after_run()
    scores = {
        label: tallies[label].score(setting.confidence(method), sum(f.method == label for f in failures))
        for label, method in trial.methods.items()
    }
    stamps = None if source.times is None else tuple(source.times)
    return Comparison(scores, model.states, runs, conditions, tuple(failures), stamps)


def _simulation(
    model: BaseModel,
    initial: Set,
    inputs: Any,
    times: Any,
    runs: int = 100,
    steps: int | None = None,
    start: Any = None,
    noise: str = "uniform",
    noise_scale: float = 1.0,
    model_error: bool = True,
    seed: int = 0,
) -> tuple[Simulator, int, str]:
    """Check the settings of a simulation. Return it, its number of runs, and a sentence about it."""
    if steps is None:
        steps = next((len(series) for series in (times, inputs) if hasattr(series, "__len__")), 50)
    runs, steps, seed = as_count(runs, "runs", 1), as_count(steps, "steps", 1), as_count(seed, "seed")
    if noise not in NOISE_KINDS:
        raise ModelError(f"noise is {noise!r}. Choose from {', '.join(NOISE_KINDS)}.")
    if not isinstance(noise_scale, Real) or not 0 <= noise_scale < np.inf:
        raise ModelError(f"noise_scale must be a number of at least 0, but is {noise_scale!r}.")
    resting = inputs is None
    simulator = Simulator(
        with_scaled_noise(model, noise_scale, True, model.sensor_names),
        initial if start is None else as_vector(start, "start", model.size),
        np.zeros((steps - 1, model.input_size)) if resting else input_rows(model, inputs, steps - 1),
        None if times is None else as_stamps(times, steps),
        noise,
        model_error,
        seed,
    )
    words = f"{counted(runs, 'run')} of {counted(steps, 'step')}, seed {seed}. Noise {NOISE_WORDS[noise]}"
    words += f", then scaled by {noise_scale:g}" * (noise_scale != 1)
    if model.uncertainty or any(sensor.uncertainty for sensor in model.sensors):
        words += ", with model error" if model_error else ", without model error"
    return simulator, runs, words + "." + " Inputs are zero." * (resting and model.input_size > 0)


def _log(model: BaseModel, measurements: Any, truth: Any, inputs: Any, times: Any) -> Data:
    rows = no_infinity(measurement_rows(model, measurements), "measurements")
    if not len(rows):
        raise ModelError("measurements has no rows. Give at least one.")
    states = np.full((len(rows), model.size), np.nan)
    if truth is not None:
        states = no_infinity(state_rows(model.states, truth, beside=measurements), "truth")
    if len(states) != len(rows):
        raise ModelError(f"truth has {len(states)} rows, but measurements has {len(rows)}.")
    stamps = None if times is None else as_stamps(aligned(times, measurements, "times"), len(rows))
    return Data(rows, states, input_rows(model, aligned(inputs, measurements), len(rows) - 1), stamps)


#: A method's rows for its `Tally`, if any, and the step and the reason of its failure, if any.
Outcome = tuple[tuple[Array, Array, Any, float] | None, int | None, str | None]


@dataclass(frozen=True)
class _Trial:
    """All the methods on one run. This is what other processes receive."""

    setting: Setting
    methods: dict[str, Any]
    source: Simulator | Data

    def check(self, rule: str) -> list[str]:
        """Refuse a method that no run could use. Return what a reader must know about the filters."""
        model = self.setting.model
        for label, method in self.methods.items():
            try:
                built = self.setting.build(method)[0]
            except kb.ModelError as error:
                raise ModelError(f"The method {label!r} cannot be used: {error}") from None
            if isinstance(built, Estimator):
                sizes = built.model.size, built.model.outputs
            else:
                sizes = built.model.state_size, built.model.output_size
            if sizes != (model.size, model.outputs):
                raise ModelError(
                    f"The method {label!r} has {sizes[0]} states and {sizes[1]} outputs, "
                    f"but the model has {model.size} and {model.outputs}."
                )
        confidence = min(map(self.setting.confidence, self.methods.values()))
        named = any(isinstance(method, str) and method in FILTERS for method in self.methods.values())
        size = f"{percent(confidence)} ellipsoid ({self.setting.sigmas:g}σ in one dimension)"
        region = f"A filter's region is its {size}."
        return [f"Covariances: {rule}."] * named + [region] * (named or confidence < 1)

    def lost(self, reason: str) -> dict[str, Outcome]:
        return dict.fromkeys(self.methods, (None, None, reason))

    def __call__(self, run: int) -> dict[str, Outcome]:
        try:
            data = self.source if isinstance(self.source, Data) else self.source(run)
        except Exception as error:
            return self.lost(f"the simulation failed ({explain(error)})")
        return {label: self._attempt(method, data) for label, method in self.methods.items()}

    def _attempt(self, method: Any, data: Data) -> Outcome:
        kind = method if isinstance(method, str) else type(method).__name__
        try:
            if kind not in _warm:
                _warm.add(kind)
                self.setting.track(method, data.head(WARM_UP_ROWS))
            center, radius, inside, seconds, stop = self.setting.track(method, data)
        except Exception as error:
            return None, None, explain(error)
        rows = center - data.truth[: len(center)], radius, inside, seconds
        return (rows, None, None) if stop is None else (rows, len(center), explain(stop))
