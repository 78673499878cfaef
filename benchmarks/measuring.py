"""How the benchmarks time and report."""

import time

import numpy as np


def best_times(*runs, rounds=7):
    """Return the least process CPU time of each function, over rounds that alternate between them."""
    times = np.empty((rounds, len(runs)))
    for round_, index in np.ndindex(times.shape):
        start = time.process_time()
        runs[index]()
        times[round_, index] = time.process_time() - start
    return times.min(axis=0).tolist()


class Sheet:
    """Prints figures beside their targets, and remembers a miss."""

    def __init__(self, title):
        print(title)
        self.status = 0

    def add(self, label, value, *, least=None, most=None, note=""):
        verdict = ""
        if least is not None or most is not None:
            met = value >= least if most is None else value <= most
            self.status |= not met
            verdict = f"≥ {least:g}" if most is None else f"≤ {most:g}"
            verdict += " met" if met else " MISSED"
        print(f"  {label:<62}{value:>10.5g}  {verdict:<16}{note}".rstrip(), flush=True)


def duration(seconds):
    return f"{1e6 * seconds:.0f} µs" if seconds < 1e-3 else f"{1e3 * seconds:.3g} ms"
