import csv
import io
from typing import NamedTuple

import numpy as np
import pytest

from setvalued.cli import main
from tests.files.samples import Folder


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def rows(self):
        return list(csv.DictReader(io.StringIO(self.out)))

    def numbers(self, *columns):
        return np.array([[float(row[column]) for column in columns] for row in self.rows])

    def bounds(self, *states):
        return [self.numbers(*(f"{state}_{side}" for state in states)) for side in ("lower", "upper")]


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


@pytest.fixture
def command(capsys):
    def call(*words):
        status = main([str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return call
