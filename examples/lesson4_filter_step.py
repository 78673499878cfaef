# %% [markdown]
# # Lesson 4. One filter step, and its null space
#
# A target moves as $x_1 = F x_0 + A v$, and a sensor reads $y = H x_1 + B w$. We know that
# $x_0 = c_0 + E u$, and that $u$, $v$ and $w$ each lie in a unit ball. Where can $x_1$ be?
# This is Theorem 4 of Zhu (2012) without model error. We write it out in CVXPY, then ask
# `sv.theorem4` for the same program, and then an estimator.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import null_space

import setvalued as sv

F, A = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0], [1.5, 1.0]])
H, B = np.array([[1.0, 0.0]]), np.array([[2.0]])
c0, E = np.array([0.0, 2.0]), np.diag([4.0, 3.0])
y = np.array([4.5])

# %% [markdown]
# **Lift.** Stack everything unknown as $\xi = [1; u; v; w]$. The new state is then linear, $x_1 = C \xi$.
# The measurement is a linear equation, $\Psi \xi = 0$. Each ball is a bound $\xi' Q_j \xi \le 0$.

# %%
C = np.column_stack([F @ c0, F @ E, A, np.zeros((2, 1))])
Psi = H @ C + np.column_stack([-y, np.zeros((1, 4)), B])
one = np.diag([1, 0, 0, 0, 0, 0])
balls = [np.diag(entries) - one for entries in ([0, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 0], [0, 0, 0, 0, 0, 1])]

# %% [markdown]
# **Project.** The equation needs no multiplier. Its solutions are $\xi = N \eta$, where the columns of $N$
# span the null space of $\Psi$. Each measured value removes one unknown, exactly and at no cost in width.
# What is left is the program of lesson 3.

# %%
N = null_space(Psi)
print(f"The lifted vector has {N.shape[0]} entries, and the null space has dimension {N.shape[1]}")

P, c, theta = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 1)), cp.Variable(3, nonneg=True)
offset = (C - c @ one[:1]) @ N
budget = N.T @ (one + sum(theta[j] * Q for j, Q in enumerate(balls))) @ N
problem = cp.Problem(cp.Minimize(cp.trace(P)), [cp.bmat([[P, offset], [offset.T, budget]]) >> 0])
problem.solve(solver="CLARABEL")
print(f"by hand:   center {c.value.ravel().round(3)}, trace {problem.value:.3f}")

# %% [markdown]
# **The same from a model.** `sv.theorem4` builds this program for any discrete model. Its source names each
# equation of the paper: our `offset` is $\Phi \Psi_\perp$ there, and our `budget` comes from $\Xi$.

# %%
model = sv.Model(F, [sv.Sensor(H, noise_gain=B, name="radar")], noise_gain=A, states=["position", "velocity"])
printed = sv.theorem4(model, sv.Ellipsoid(c0, E @ E.T), y, weights=[1, 1])
printed.solve(solver="CLARABEL")
print(f"theorem4:  center {printed.var_dict['center'].value.round(3)}, trace {printed.value:.3f}")
assert np.isclose(printed.value, problem.value, rtol=1e-4)

# %% [markdown]
# **The same in an estimator**, which finds the multipliers faster and rebuilds the set from them, as in
# lesson 3. Row 0 belongs to $x_0$ and has no measurement, so it is NaN.

# %%
estimator = sv.CentralizedEstimator(model, sv.Ellipsoid(c0, E @ E.T))
measurements = [[np.nan], y]
(ellipsoid,) = estimator.run(measurements)[1].sets
print(f"estimator: center {ellipsoid.center.round(3)}, trace {np.trace(ellipsoid.shape_matrix):.3f}")
assert np.isclose(np.trace(ellipsoid.shape_matrix), problem.value, rtol=1e-4)

# %% [markdown]
# The picture splits the step in two: predict, then cut with the strip that the measurement allows. The
# program does both at once, so it never pays for wrapping the prediction in an ellipsoid first.

# %%
figure = sv.plotting.plot_step(estimator, measurements)
figure.savefig("lesson4_filter_step.png")
plt.show()

# %% [markdown]
# `sv.plotting.animate_steps(estimator, rows)` plays this picture for a whole series.
#
# ## Exercises
#
# 1. Raise `y` to 8, where the strip only clips the prediction. What happens to the set? What would happen
#    to a Kalman filter's covariance?
# 2. What is the largest `y` that the model allows? Work it out by hand, and try one just past it.
#
# ## Answers
#
# **1.** The set shrinks: few states explain a surprising reading. A Kalman filter's covariance does not
# depend on the readings at all.

# %%
surprised = sv.theorem4(model, estimator.initial, [8], weights=[1, 1]).solve(solver="CLARABEL")
print(f"trace {surprised:.3f} for y = 8, against {problem.value:.3f} for y = 4.5")
assert surprised < problem.value

# %% [markdown]
# **2.** The reading is $2 + [4, 3]\,u + [1, 0]\,v + 2 w$. Over a unit ball $a'u$ reaches $\|a\|$, so the
# largest is $2 + 5 + 1 + 2 = 10$. Past it no state fits, and the estimator proves that.

# %%
print("y = 9.99 leaves half-widths of", estimator.run([[np.nan], [9.99]]).radius[1].round(2))
try:
    estimator.run([[np.nan], [10.01]])
except sv.InconsistentDataError as error:
    print(error)
