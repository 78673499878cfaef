# %% [markdown]
# # Parameter identification with guaranteed intervals
#
# A motor's speed follows $y_k = a\,y_{k-1} + b\,u_{k-1} + e_k$, with $|e_k| \le 0.1$. Which $a$ and $b$
# fit the record? Take them as a state that never moves: the transition is the identity and there is no
# process noise. Row $k$ observes that state through the regressors $[y_{k-1}, u_{k-1}]$.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

import setvalued as sv

ROWS, ERROR, TRUTH = 60, 0.1, np.array([0.8, 0.5])

# The error is lopsided, as friction would make it. The bound needs no zero mean.
generator = np.random.default_rng(0)
voltage, speed = generator.uniform(-0.5, 1.5, ROWS), np.zeros(ROWS + 1)
for k in range(ROWS):
    speed[k + 1] = TRUTH @ [speed[k], voltage[k]] + ERROR * (2 * generator.beta(0.6, 1.4) - 1)
regressors, outputs = np.column_stack([speed[:-1], voltage]), speed[1:]

# %%
sensor = sv.Sensor(lambda k: regressors[k], noise=sv.Box(-ERROR, ERROR))
model = sv.Model(np.eye(2), [sensor], states=["a", "b"])
initial = sv.Box([0, 0], [1, 1])

exact = sv.WindowEstimator(model, initial, window=None).run(outputs)
recursive = sv.WindowEstimator(model, initial, window=3).run(outputs)
truth = np.tile(TRUTH, (ROWS, 1))
assert exact.contains(truth).all() and recursive.contains(truth).all()

least_squares = np.linalg.lstsq(regressors, outputs)[0]
for j, name in enumerate(model.states):
    print(
        f"{name} = {TRUTH[j]}: all rows give [{exact.lower[-1, j]:.4f}, {exact.upper[-1, j]:.4f}], "
        f"a window of 3 gives [{recursive.lower[-1, j]:.4f}, {recursive.upper[-1, j]:.4f}], "
        f"least squares {least_squares[j]:.4f}"
    )

# %% [markdown]
# A constant state never forgets, so old rows matter as much as new ones. `window=None` keeps them all, and
# its steps grow slower with the record. A short window costs the same at every step, and is wider.
#
# Each row confines $(a, b)$ to a strip. Linear programs over all the strips confirm the exact intervals.

# %%
strips = {"A_ub": np.vstack([regressors, -regressors]), "b_ub": ERROR + np.concatenate([outputs, -outputs])}
lower, upper = (
    [side * linprog(side * a, **strips, bounds=(0, 1)).fun for a in np.eye(2)] for side in (1, -1)
)
assert np.allclose([exact.lower[-1], exact.upper[-1]], [lower, upper], atol=1e-5)

# %%
figure, panels = plt.subplot_mosaic(
    [["a"], ["b"], ["plane"]], height_ratios=[1, 1, 2], figsize=(9, 8), layout="constrained"
)
exact[4:].plot(truth[4:], axes=[panels["a"], panels["b"]], label="all rows")
recursive[4:].plot(axes=[panels["a"], panels["b"]], label="window of 3")
panels["plane"].plot(*least_squares, "s", color="black", label="least squares")
shown = {"all rows": exact[-1], "window of 3": recursive[-1]}
sv.plotting.plot_sets(shown, TRUTH, names=model.states, axes=panels["plane"])
panels["plane"].set_title(f"After {ROWS} rows")
figure.savefig("parameter_identification.png")
plt.show()
