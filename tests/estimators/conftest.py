from functools import partial

import pytest

from tests.estimators.kinds import KINDS, MAIN_KINDS, SOLVERS


@pytest.fixture(params=KINDS)
def make(request):
    """Each kind of estimator, on the default solver."""
    return KINDS[request.param]


@pytest.fixture(params=[(kind, solver) for kind in MAIN_KINDS for solver in SOLVERS], ids="-".join)
def on_each_solver(request):
    kind, solver = request.param
    return partial(KINDS[kind], solver=solver)
