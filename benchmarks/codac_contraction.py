"""Interval contraction in codac, over a sliding window. It reads a task as JSON, and prints its bounds.

Importing codac changes the rounding mode, so this runs in a process of its own.
"""

import json
import sys
import time

import codac

WINDOW, SWEEPS = 10, 2


def main(task):
    states, size, inputs = task["states"], len(task["states"]), len(task["inputs"][0])

    def contractor(names, texts):
        """Return the contractor of ``target = formula``, on a box of the named variables and the targets."""
        z = codac.VectorVar(len(names) + len(texts))
        known = {name: z[j] for j, name in enumerate(names)} | {
            f: getattr(codac, f) for f in ("sin", "cos", "sqrt")
        }
        sides = [eval(text, known) - z[len(names) + j] for j, text in enumerate(texts)]
        if len(sides) == 1:
            return codac.CtcInverse(codac.AnalyticFunction([z], sides[0]), codac.Interval(0))
        return codac.CtcInverse(
            codac.AnalyticFunction([z], codac.vec(*sides)), codac.IntervalVector([[0, 0]] * len(sides))
        )

    def contracted(how, sides):
        box = codac.IntervalVector(sides)
        how.contract(box)
        return [box[j] for j in range(len(sides))]

    noises = [codac.Interval(-radius, radius) for radius in task["process"]]
    names = [*states, *(f"u{j + 1}" for j in range(inputs)), *(f"v{j + 1}" for j in range(len(noises)))]
    motion, sensing = contractor(names, task["motion"]), contractor(states, task["readings"])
    boxes, found, start = [], [], time.process_time()

    def move(k):
        given = [codac.Interval(value) for value in task["inputs"][k - 1]]
        sides = contracted(motion, [*boxes[k - 1], *given, *noises, *boxes[k]])
        boxes[k - 1], boxes[k] = sides[:size], sides[-size:]

    def sense(k):
        allowed = [y + codac.Interval(-r, r) for y, r in zip(task["rows"][k], task["errors"], strict=True)]
        boxes[k] = contracted(sensing, [*boxes[k], *allowed])[:size]

    for k in range(len(task["rows"])):
        sides = zip(task["lower"], task["upper"], strict=True)
        boxes.append([codac.Interval() if k else codac.Interval(*side) for side in sides])
        if k:
            move(k)
        sense(k)
        recent = range(max(k - WINDOW + 1, 1), k + 1)
        for row in [*reversed(recent), *recent] * SWEEPS:
            move(row)
            sense(row)
        found.append([[side.lb() for side in boxes[k]], [side.ub() for side in boxes[k]]])
    return {"bounds": found, "seconds": time.process_time() - start}


if __name__ == "__main__":
    json.dump(main(json.load(sys.stdin)), sys.stdout)
