# %% [markdown]
# # Lesson 5. Model error as an LFR
#
# Our tracker's clock is poor: a step lasts $1 + 0.2\,\delta$ seconds, for some $|\delta| \le 1$ that may
# change at every step. The error that this causes grows with the speed, so no fixed noise bound covers it.
# A linear fractional representation (LFR) pulls the unknown out of the matrix:
#
# $$\begin{bmatrix} 1 & 1 + 0.2\,\delta \\ 0 & 1 \end{bmatrix} = F + L\,\delta\,R, \qquad
# L = \begin{bmatrix} 1 \\ 0 \end{bmatrix}, \quad R = {\begin{bmatrix} 0 & 0.2 \end{bmatrix}}.$$

# %%
import matplotlib.pyplot as plt
import numpy as np

import setvalued as sv

F, L, R = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0], [0.0]]), np.array([[0.0, 0.2]])
shared = {
    "sensors": [sv.Sensor([1, 0], noise_gain=1, name="radar")],
    "noise": sv.Box.around([0, 0], [0.1, 0.2]),
    "states": ["position", "velocity"],
}
nominal = sv.Model(F, **shared)
robust = sv.Model(F, uncertainty=sv.LFR(left=L, right=R), **shared)
initial = sv.Ellipsoid([0, 10], np.diag([1.0, 16.0]))

# %% [markdown]
# Call the unknown product $p = \delta q$, with $q = R x$. The motion is linear again,
# $x_1 = F x_0 + L p + v$, and all that we know of $\delta$ becomes $p^2 - q^2 \le 0$. That is one more entry
# of $\xi$ and one more quadratic bound, with a multiplier of its own. Nothing else changes from lesson 4.
# In the paper's program that multiplier is the scaling $S = T$.

# %%
program = sv.theorem4(robust, initial, None)
program.solve(solver="CLARABEL")
print({name: variable.value.round(3).tolist() for name, variable in program.var_dict.items()})

# %% [markdown]
# We predict one step with each model, and test both against states that the poor clock can really reach.

# %%
predictions = {
    label: sv.CentralizedEstimator(model, initial).predict(2)[1]
    for label, model in [("with the LFR", robust), ("error ignored", nominal)]
}
reached = np.array([sv.simulate(robust, initial, 2, noise="boundary", seed=i).states[1] for i in range(400)])
held = {label: sum(map(estimate.contains, reached)) for label, estimate in predictions.items()}
print(f"Of {len(reached)} reachable states, the prediction holds: {held}")
assert np.isclose(predictions["with the LFR"].sets[0].shape_matrix.trace() / 2, program.value, rtol=1e-4)
assert held["with the LFR"] == len(reached) > held["error ignored"]

# %% [markdown]
# Over a run, the model that ignores the error loses the state, and soon finds that no state at all fits
# the data. That alarm is a proof that a stated bound is false. It can come late, or never.

# %%
states, measurements = sv.simulate(robust, [0, 10], 30, seed=1)
bounds = sv.WindowEstimator(robust, initial).run(measurements)
assert bounds.contains(states).all()

try:
    sv.WindowEstimator(nominal, initial).run(measurements)
    alarm = len(measurements)
except sv.InconsistentDataError as error:
    alarm = error.step
    print(error)
wrong = sv.WindowEstimator(nominal, initial).run(measurements[:alarm])
print(f"Before that, it missed the state in {(~wrong.contains(states[:alarm])).sum()} of {alarm} rows.")

# %%
figure, (top, bottom) = plt.subplots(2, figsize=(9, 7), layout="constrained")
top.plot(*reached.T, ".", color="black", ms=2, label="reachable states")
sv.plotting.plot_sets(predictions, names=robust.states, axes=top)
top.set_title("One step ahead")
bounds.plot(states, states="velocity", axes=bottom, label="with the LFR")
bottom.axvline(alarm, color="black", ls=":", label="alarm, with the error ignored")
wrong.plot(states[:alarm], states="velocity", axes=bottom, label="error ignored")
bottom.set_title("A run")
figure.savefig("lesson5_model_error.png")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Write the same error with `sv.LFR.entrywise`, and check that Theorem 4 gives the same value.
# 2. Give the radar a gain error of 1%. How closely does one reading of 0, 100 or 1,000 m fix the position?
#
# ## Answers
#
# **1.** Only the entry in row 1 and column 2 is uncertain, by 0.2.

# %%
entrywise = sv.Model(F, uncertainty=sv.LFR.entrywise([[0, 0.2], [0, 0]]), **shared)
assert np.isclose(sv.theorem4(entrywise, initial, None).solve(solver="CLARABEL"), program.value, rtol=1e-4)

# %% [markdown]
# **2.** The reading is $(1 + 0.01\,\delta)\,x + w$, so a far target lies between $(y - 1)/1.01$ and
# $(y + 1)/0.99$. The half-width is about $1 + 0.01\,y$: model error grows with the state, and noise does not.

# %%
radar = sv.Sensor([1, 0], noise_gain=1, uncertainty=sv.LFR(1, [0.01, 0]))
for y in (0, 100, 1000):
    near = sv.Box.around([y, 10], [50, 4])
    half_width = sv.WindowEstimator(robust.with_sensors([radar]), near).step(y).radius[0]
    print(f"a reading of {y} m gives ±{half_width:.2f} m")
    assert np.isclose(half_width, 1 + 0.01 * y, rtol=0.02)
