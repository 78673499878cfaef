# %% [markdown]
# # Lesson 7. Why a long window is tighter
#
# A Kalman filter can forget its readings, since a mean and a covariance say all that they said. The states
# that fit bounded readings form a polygon with ever more sides, and no ellipsoid or box says all of that.
# Each time a filter wraps the polygon in a simpler set, it lets in states that the readings had ruled out.
# The next step starts from those too, and the losses add up.
#
# A *window* wraps less often. It starts from the set of some rows ago, and uses each reading since as it is.
# Here a cart's position is read to within 0.5 m, ten times a second. It accelerates by at most 0.02 m/s².

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog

import setvalued as sv

ROWS, DT, ERROR, PUSH = 200, 0.1, 0.5, 0.02
F, G, H = np.array([[1, DT], [0, 1]]), np.array([DT**2 / 2, DT]), np.array([1.0, 0.0])
sensor = sv.Sensor(H, noise=sv.Box(-ERROR, ERROR))
cart = sv.Model(F, [sensor], noise=sv.Box(-PUSH, PUSH), noise_gain=G, states=["position", "speed"])
initial = sv.Box([-2, -2], [2, 2])
truth, readings = sv.simulate(cart, [0, 0.5], ROWS, seed=0)

# %% [markdown]
# **The best possible answer.** Each state is linear in the unknowns $z = [x_0; v_0; v_1; \dots]$, and each
# reading confines $z$ to a strip. So the greatest speed that fits all the rows is a linear program.

# %%
maps = [np.eye(2, ROWS + 1)]  # x[k] = maps[k] @ z
for k in range(ROWS - 1):
    maps.append(F @ maps[-1] + np.outer(G, np.eye(ROWS + 1)[k + 2]))
seen, y = H @ np.array(maps), readings[:, 0]
fits = {
    "A_ub": np.vstack([seen, -seen]),
    "b_ub": ERROR + np.concatenate([y, -y]),
    "bounds": [(-2, 2)] * 2 + [(-PUSH, PUSH)] * (ROWS - 1),
}
fastest, slowest = linprog(-maps[-1][1], **fits), linprog(maps[-1][1], **fits)
exact = (-fastest.fun - slowest.fun) / 2
print(f"At the last row the speed is in [{slowest.fun:.3f}, {-fastest.fun:.3f}] m/s.")

# %% [markdown]
# **Which readings matter?** The program gives each reading a multiplier $\lambda_k$, and nearly all are
# zero. The few that count had errors near their limits, and lie far apart: two positions that are $T$
# seconds apart give the mean speed to within $2 \cdot 0.5 / T$, so neighbours say next to nothing.

# %%
above, below = fastest.ineqlin.marginals.reshape(2, ROWS)
multipliers = below - above
print("The greatest speed rests on rows", np.flatnonzero(np.abs(multipliers) > 1e-9).tolist())

# %% [markdown]
# **Windows of several lengths.** A window that reaches back to those rows is exact. A shorter one sees
# them only through a wrapped set. The default, `window="auto"`, grows until older rows add next to nothing.

# %%
results = {"centralized": sv.CentralizedEstimator(cart, initial).run(readings)}
for rows in (3, 12, 48):
    results[f"window:{rows}"] = sv.WindowEstimator(cart, initial, window=rows).run(readings)
results["window"] = sv.WindowEstimator(cart, initial).run(readings)
for label, bounds in results.items():
    print(f"{label:12} ±{bounds.radius[-1, 1]:.3f} m/s, {bounds.radius[-1, 1] / exact:.2f} times the exact")
    assert bounds.contains(truth).all()
assert results["window"].radius[-1, 1] < 1.05 * exact < results["window:3"].radius[-1, 1]

# %%
figure, (top, bottom) = plt.subplots(
    2, figsize=(9, 6), sharex=True, height_ratios=[2, 1], layout="constrained"
)
for label in ("window", "window:3", "centralized"):
    results[label].plot(truth, states="speed", units=["m", "m/s"], axes=top, label=label)
top.set(xlabel="", ylim=(-0.3, 1.3), title="The same readings, wrapped more or less often")
bottom.stem(multipliers, linefmt="k-", markerfmt="k.", basefmt=" ")
bottom.set(xlabel="step", ylabel="multiplier (1/s)", title="The readings behind the last upper bound")
figure.savefig("lesson7_long_windows.png")
plt.show()

# %% [markdown]
# **Why it stays cheap.** Given any multipliers, one pass back through the rows proves a bound on $a'x$. Start
# with $p = a$. At a reading, add $\lambda y + 0.5\,|\lambda|$ to the bound and take $H'\lambda$ from $p$. At
# a motion, add $0.02\,|G'p|$ and replace $p$ by $F'p$. At the start, add the most that $p'x_0$ can be.
# The cost grows only in proportion to the rows. [Long windows](../docs/method.md#long-windows) has the rest.


# %%
def proven_speed(multipliers):
    p, bound = np.array([0.0, 1.0]), 0.0
    for k in reversed(range(ROWS)):
        bound += multipliers[k] * y[k] + ERROR * abs(multipliers[k])
        p = p - H * multipliers[k]
        if k:
            bound, p = bound + PUSH * abs(G @ p), F.T @ p
    return bound + initial.support(p)


print(f"The best multipliers prove that the speed is at most {proven_speed(multipliers):.3f} m/s.")
assert np.isclose(proven_speed(multipliers), -fastest.fun)

# %% [markdown]
# ## Exercises
#
# 1. What do multipliers of zero prove? And the best ones, rounded to two decimals?
# 2. Suppose that every reading is exactly right, though the estimator cannot know it. How many rows apart
#    are the two readings that bound the speed best, and what do they give?
#
# ## Answers
#
# **1.** Zeros ignore the readings, and leave the first speed plus 199 pushes: $2 + 199 \cdot 0.002 = 2.398$.
# Rounded multipliers prove something too. As in lesson 3, poor ones cost width and never the guarantee.

# %%
print(f"zeros: {proven_speed(np.zeros(ROWS)):.3f}, rounded: {proven_speed(multipliers.round(2)):.3f}")
assert np.isclose(proven_speed(np.zeros(ROWS)), 2.398) and proven_speed(multipliers.round(2)) >= -fastest.fun

# %% [markdown]
# **2.** Readings $T$ seconds apart give the mean speed to within $1/T$, and the last speed differs from the
# mean by up to $0.02\,T/2$. The sum is least at $T = 10$ s, or 100 rows, where it is 0.2 m/s. Sample
# ten times as fast, and the same seconds take 1,000 rows. That is why no fixed window suits every system.

# %%
at_rest = sv.WindowEstimator(cart, initial, window=None).run(np.zeros(120))
print(f"±{at_rest.radius[-1, 1]:.3f} m/s")
assert np.isclose(at_rest.radius[-1, 1], 0.2, rtol=1e-3)
