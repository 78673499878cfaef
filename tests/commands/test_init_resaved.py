"""One log, saved again in drawn ways. The starter and a model that states nothing must both read it right."""

import datetime
import random

import numpy as np
import pytest

import setvalued as sv
from setvalued.models.stamps import as_seconds
from tests.files.samples import CONTINUOUS

START = datetime.datetime(2025, 4, 12, 23, 59, 45)
SPELLINGS = (
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M:%S"),
    *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S", "%d %B %Y %H:%M:%S"),
    *("%H:%M:%S", "%I:%M:%S %p", "%Y%m%d%H%M%S", "%Y-%m-%d %H:%M:%S+02:00"),
)
TITLES = ("", "Tank 3, morning run\n\n", "# logger 7\n# rate: 0.2 Hz\n", "Serial{0}1234\nOperator{0}Kim\n")


def saved(rng, values):
    separator, spelling = rng.choice(",;\t|"), rng.choice(SPELLINGS)
    mark, quote = "." if separator == "," else rng.choice(".,"), rng.choice(["", "", '"'])
    rows = [
        ["Time", "inner (°C)", "outer"],
        *[rng.choice([["s", "°C", "°C"], ["-"] * 3])] * rng.randint(0, 1),
    ]
    for k, pair in enumerate(values):
        stamp = (START + datetime.timedelta(seconds=5 * k)).strftime(spelling)
        rows += [
            [stamp, *(str(value).replace(".", mark) for value in pair)],
            *[[""] * 3] * (rng.random() < 0.05),
        ]
    end = rng.choice(["", "", separator]) + "\n"
    text = rng.choice(TITLES).format(separator)
    text += "".join(separator.join(f"{quote}{cell}{quote}" for cell in row) + end for row in rows)
    return text.replace("\n", rng.choice(["\n", "\r\n"])).encode(
        rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_log_that_is_saved_again(command, folder, seed):
    rng = random.Random(seed)
    for _ in range(10):
        values = [[round(rng.uniform(19, 21), 2) for _ in "ab"] for _ in range(rng.randint(5, 40))]
        path = folder.write("log.csv", content := saved(rng, values))
        logs = [sv.read_log(path, sv.load_model(folder.model(command("init", path).out)))]
        try:
            logs.append(folder.read(path, dynamics=CONTINUOUS))
        except sv.FileError as error:
            assert 'Set time_format = "%Y%m%d%H%M%S"' in str(error)
        for log in logs:
            assert log.measurements.tolist() == values, content
            assert set(np.diff([as_seconds(stamp, "s") for stamp in log.times])) == {5}, content
