"""`run --proof` and `verify` for sensors that are late."""

import pytest

MODEL = """
format = 1
states = ["x", "v"]
initial = { lower = [-9, -1], upper = [9, 1] }
dynamics = { transition = [[1, 1], [0, 1]], noise = { radius = [0.1, 0.01] } }
requirements = [{ name = "ahead", combination = [1, 2], upper = 3 }]

[[sensors]]
name = "now"
columns = ["a"]
observation = [[1, 0]]
noise = { radius = [1] }

[[sensors]]
name = "soon"
columns = ["b"]
observation = [[1, 0]]
noise = { radius = [0.5] }
delay = 1

[[sensors]]
name = "late"
columns = ["c"]
observation = [[1, 0]]
noise = { radius = ["r"] }
delay = 2
"""
LOG = (
    "a,b,c,r\n0.1,,,\n0.2,0.1,,\n0.3,0,0.1,0.3\n0.1,0.2,0.15,0.4\n0,0.1,,\n0.4,0.3,0.25,0.2\n0,0.2,0.35,0.6\n"
)
WILD = LOG.replace("0.25,", "77,")


def proven(command, folder, log, *flags):
    model, log, table, proof = (
        folder.model(MODEL),
        folder.write("log.csv", log),
        *(folder.path / name for name in ("t.csv", "p.json")),
    )
    status = command("run", model, log, "-o", table, "--proof", proof, *flags).status
    return status, table, ("verify", proof, "--model", model), log


@pytest.mark.parametrize("method", ["window", "centralized"])
@pytest.mark.parametrize("faulty", [0, 1])
def test_a_proof_is_about_the_log_as_it_stands(command, folder, method, faulty):
    text, flags = WILD if faulty else LOG, ("--method", method, "--max-faulty", faulty)
    status, table, verify, log = proven(command, folder, text, *flags)
    assert status in (0, 4) and command(*verify).status == 0
    assert command(*verify, "--log", log, "--table", table).status == 0
    assert ["late" in line for line in table.read_text().splitlines()[1:]] == [
        k == 5 and bool(faulty) for k in range(7)
    ]
    for old, new, place in (
        ("0.15,", "0.16,", "line 5"),
        ("0.6\n", "0.7\n", ""),
        ("0,0.2,0.35", "0,,0.35", "line 8"),
    ):
        done = command(*verify, "--log", folder.write("other.csv", text.replace(old, new)))
        assert done.status == 1 and place in done.err
    done = command(*verify[:3], folder.write("other.toml", MODEL.replace("delay = 2", "delay = 3")))
    assert done.status == 1 and "the delay of sensor 'late' is 3" in done.err


def test_the_rows_before_a_contradiction_are_proven_from_themselves(command, folder):
    status, table, verify, _ = proven(command, folder, WILD)
    assert status == 1 and len(table.read_text().splitlines()) == 6
    assert "refuted" in command(*verify).err
    plain = MODEL.replace("requirements =", "# ")
    command("run", folder.model(plain), folder.write("log.csv", WILD), "-o", table, "--proof", verify[1])
    head = folder.write("head.csv", "".join(WILD.splitlines(keepends=True)[:6]))
    assert command(*verify, "--log", head, "--table", table).status == 0
