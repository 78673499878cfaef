"""Systems that many tests, and the benchmarks, share."""

import numpy as np

import setvalued as sv


def random_set(rng, size, scale=1.0, *, centered=False):
    center = np.zeros(size) if centered else 0.3 * scale * rng.standard_normal(size)
    if rng.random() < 0.5:
        return sv.Box.around(center, scale * rng.uniform(0.3, 1.5, size))
    factor = scale * (rng.standard_normal((size, size)) + np.eye(size)) / np.sqrt(size)
    return sv.Ellipsoid(center, factor @ factor.T)


LFR_KINDS = ("none", "full", "entrywise", "repeated", "mixed", "feedthrough", "noise")


def random_lfr(rng, kind, outputs, states, noises, strength=0.05):
    if kind == "none":
        return None
    if kind == "entrywise":
        return sv.LFR.entrywise(
            strength * rng.random((outputs, states)) * (rng.random((outputs, states)) < 0.5)
        )
    blocks = [sv.FullBlock(int(rng.integers(1, 3)), int(rng.integers(1, 3)))]
    if kind == "repeated":
        blocks = [sv.ScalarBlock(int(rng.integers(2, 4)))]
    elif kind in ("mixed", "feedthrough"):
        blocks += [sv.ScalarBlock(int(rng.integers(1, 3)))]
    ps, qs = sum(block.rows for block in blocks), sum(block.cols for block in blocks)
    feedthrough = rng.standard_normal((qs, ps))
    return sv.LFR(
        rng.standard_normal((outputs, ps)) / np.sqrt(ps),
        strength * rng.standard_normal((qs, states)) / np.sqrt(states),
        right_noise=0.2 * rng.standard_normal((qs, noises)) if kind in ("noise", "feedthrough") else None,
        feedthrough=0.6 * feedthrough / np.linalg.norm(feedthrough, 2) if kind == "feedthrough" else None,
        blocks=blocks,
    )


def random_system(seed, lfr="none", *, states=None, sensors=None, scale=1.0):
    """Return a stable model and an initial set. `scale` changes the unit of the states and nothing else."""
    rng = np.random.default_rng(seed)
    n = states or int(rng.integers(1, 5))
    transition = rng.standard_normal((n, n))
    transition *= rng.uniform(0.5, 0.95) / np.abs(np.linalg.eigvals(transition)).max()
    listed = []
    for _ in range(sensors or int(rng.integers(1, 4))):
        m = int(rng.integers(1, 3))
        noise = random_set(rng, m, 0.5 * scale)
        uncertainty = random_lfr(rng, lfr if rng.random() < 0.5 else "none", m, n, m)
        listed.append(sv.Sensor(rng.standard_normal((m, n)), noise=noise, uncertainty=uncertainty))
    noises = int(rng.integers(1, n + 1))
    model = sv.Model(
        transition,
        listed,
        noise=random_set(rng, noises, 0.5 * scale),
        noise_gain=rng.standard_normal((n, noises)),
        uncertainty=random_lfr(rng, lfr, n, n, noises),
    )
    return model, random_set(rng, n, 3 * scale)


def varying_system(states=2, steps=7):
    """Return a model whose every matrix and noise set changes at each step, an initial set, and inputs."""
    rng = np.random.default_rng(states)

    def matrices(*shape):
        return rng.standard_normal((steps, *shape)).__getitem__

    def sets(size):
        return [random_set(rng, size, 0.5) for _ in range(steps)].__getitem__

    model = sv.Model(
        matrices(states, states),
        [sv.Sensor(matrices(m, states), noise=sets(m), noise_gain=matrices(m, m)) for m in (1, states)],
        noise=sets(states),
        noise_gain=matrices(states, states),
        input_gain=matrices(states, 2),
    )
    return model, random_set(rng, states, 2), 3 * rng.standard_normal((steps, 2))
