"""How near a log comes to refuting each noise bound.

`smallest_scale` can take very long, within compiled code that nothing interrupts. So it runs in a process
of its own, which is this module, and is stopped when its time is up.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

from setvalued.diagnosis import BoundScale, smallest_scale
from setvalued.diagnosis.scale import TOUCHING
from setvalued.errors import SetValuedError

#: "process", or a list with one sensor's name.
Target = str | list[str]


def find_scales(
    targets: Sequence[Target], arguments: dict[str, Any], seconds: float
) -> list[BoundScale | str]:
    """Return each target's `smallest_scale` with these arguments, or else the reason why there is none."""
    import cloudpickle

    output, reason = b"", f"Not found within {seconds:g} s. Use --check-seconds, or `setvalued check`."
    if targets and seconds:
        try:
            output = subprocess.run(
                [sys.executable, "-P", "-m", __name__],
                input=cloudpickle.dumps((targets, arguments, seconds)),
                capture_output=True,
                timeout=seconds,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            ).stdout
            reason = "The search failed. `setvalued check` shows why."
        except subprocess.TimeoutExpired as late:
            output = late.stdout or b""
        except OSError as error:
            reason = f"The search could not be started ({error.strerror}). Use `setvalued check`."
    answers = [json.loads(line) for line in output.split(b"\n")[:-1]]
    found = [answer if isinstance(answer, str) else BoundScale(*answer) for answer in answers]
    return found + [reason] * (len(targets) - len(found))


def refutes(found: BoundScale | str) -> bool:
    """Tell whether an answer of `find_scales` shows that the log contradicts the model."""
    return isinstance(found, BoundScale) and (found.fits is False or found.scale > 1 + TOUCHING)


def _serve() -> None:
    import cloudpickle

    targets, arguments, seconds = cloudpickle.load(sys.stdin.buffer)
    watchdog = threading.Timer(seconds, os._exit, [1])  # in case the parent was killed
    watchdog.daemon = True
    watchdog.start()
    for target in targets:
        answer: object
        try:
            answer = astuple(smallest_scale(of=target, **arguments))
        except SetValuedError as error:
            answer = f"Not found: {error}"
        print(json.dumps(answer, default=lambda scalar: scalar.item()), flush=True)


if __name__ == "__main__":
    _serve()
