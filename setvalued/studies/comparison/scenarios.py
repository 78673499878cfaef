"""The simulated runs of a comparison."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from setvalued.arrays import Array
from setvalued.models import BaseModel, simulate
from setvalued.sets import Set
from setvalued.studies.comparison.methods import Data


@dataclass(frozen=True)
class Simulator:
    """Draws each run from the seed and the run's number alone, so it is the same wherever it is drawn."""

    model: BaseModel
    start: Set | Array
    inputs: Array
    times: Any
    noise: str
    model_error: bool
    seed: int

    def __call__(self, run: int) -> Data:
        states, measurements = simulate(
            self.model,
            self.start,
            len(self.inputs) + 1,
            inputs=self.inputs,
            times=self.times,
            noise=self.noise,
            model_error=self.model_error,
            seed=np.random.SeedSequence(self.seed, spawn_key=(run,)),
        )
        return Data(measurements, states, self.inputs, self.times)
