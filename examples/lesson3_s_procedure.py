# %% [markdown]
# # Lesson 3. The S-procedure on two ellipsoids
#
# In lesson 1, two intervals met in an interval. With several states we carry ellipsoids, which remember how
# the states depend on each other. But two ellipsoids do not meet in an ellipsoid, so a filter needs a small
# one around their intersection. This lesson finds it with plain CVXPY. A step of the filter is this
# computation with more bounds in the list.

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import setvalued as sv

# An ellipsoid is {x : (x − c)' P⁻¹ (x − c) ≤ 1}.
first = np.array([0.0, 0.0]), np.array([[9.0, 3.0], [3.0, 2.0]])
second = np.array([1.0, 0.5]), np.array([[2.0, -1.5], [-1.5, 4.0]])


# %% [markdown]
# With $\xi = [1; x]$, "x is in the ellipsoid" reads $\xi' Q \xi \le 0$ for a symmetric matrix $Q$.


# %%
def quadratic_form(center, shape_matrix):
    offset = np.column_stack([-center, np.eye(2)])  # offset @ ξ = x − center
    return offset.T @ np.linalg.inv(shape_matrix) @ offset - np.diag([1, 0, 0])


Q1, Q2 = quadratic_form(*first), quadratic_form(*second)

# %% [markdown]
# **The S-procedure.** Take multipliers $\theta_1, \theta_2 \ge 0$. Any point of both ellipsoids has
# $\xi' (\theta_1 Q_1 + \theta_2 Q_2) \xi \le 0$. So it lies in the ellipsoid $(c, P)$ if, for every $x$,
#
# $$(x - c)' P^{-1} (x - c) \le 1 + \xi' (\theta_1 Q_1 + \theta_2 Q_2) \xi .$$
#
# A Schur complement turns this into a matrix inequality that is linear in $c$, $P$ and $\theta$. Minimising
# the trace of $P$, the sum of the squared half-widths, is then a semidefinite program (SDP).

# %%
P, c, theta = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 1)), cp.Variable(2, nonneg=True)
offset = cp.hstack([-c, np.eye(2)])
budget = np.diag([1, 0, 0]) + theta[0] * Q1 + theta[1] * Q2
problem = cp.Problem(cp.Minimize(cp.trace(P)), [cp.bmat([[P, offset], [offset.T, budget]]) >> 0])
problem.solve(solver="CLARABEL")
print(f"multipliers {theta.value.round(3)}, trace {problem.value:.4f}")


# %% [markdown]
# **Trust the multipliers, not the solver.** A solver meets its constraints only to a tolerance, so its $P$
# may be a little too small. But the weighted sum is itself an ellipsoid, for *any* multipliers. Write it as
# $\begin{bmatrix} d & b' \\ b & A \end{bmatrix}$ and complete the square.


# %%
def from_multipliers(weights):
    total = weights[0] * Q1 + weights[1] * Q2
    d, b, A = total[0, 0], total[1:, 0], total[1:, 1:]
    center = -np.linalg.solve(A, b)
    rho = -b @ center - d  # A negative rho would prove that the ellipsoids do not meet.
    return center, rho * np.linalg.inv(A)


best, careless = from_multipliers(theta.value), from_multipliers([0.9, 0.1])
print(f"rebuilt trace {np.trace(best[1]):.4f}; with careless multipliers {np.trace(careless[1]):.4f}")
assert np.isclose(np.trace(best[1]), problem.value, rtol=1e-4)

# Both hold every sampled point of the intersection. Poor multipliers cost size, and nothing else.
points = np.column_stack([np.ones(20_000), np.random.default_rng(0).uniform(-3, 3, (20_000, 2))])


def inside(ellipsoid):
    return np.vecdot(points @ quadratic_form(*ellipsoid), points) <= 0


in_both = inside(first) & inside(second)
assert in_both.any() and inside(best)[in_both].all() and inside(careless)[in_both].all()

# %%
angles = np.linspace(0, 2 * np.pi, 200)
circle = np.array([np.cos(angles), np.sin(angles)])
figure, axes = plt.subplots(figsize=(8, 4.8), layout="constrained")
axes.plot(*points[in_both, 1:].T, ".", color="#9ecae1", ms=3, label="points in both")
for label, (center, shape_matrix), style in [
    ("first", first, {"color": "grey", "ls": "--"}),
    ("second", second, {"color": "grey", "ls": "-."}),
    ("best multipliers", best, {"color": "black", "lw": 2.2}),
    ("careless multipliers", careless, {"color": "#CC6677", "ls": ":", "lw": 2}),
]:
    axes.plot(*(center[:, None] + np.linalg.cholesky(shape_matrix) @ circle), label=label, **style)
axes.set(xlabel="x1", ylabel="x2", aspect="equal", title="Any multipliers give a valid bound")
figure.legend(loc="outside right upper", markerscale=3)
figure.savefig("lesson3_s_procedure.png")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Which ellipsoid do the multipliers $(1, 0)$ give? What changes if you double both multipliers?
# 2. Move the second center to (6, 0), so that the ellipsoids miss each other. Which multipliers prove it?
# 3. A sensor reads the whole state, with an error in an ellipsoid. Use that to have `sv.theorem4`, the
#    filter step of the next lesson, solve this lesson's program.
#
# ## Answers
#
# **1.** The first ellipsoid itself. Doubling doubles both $\rho$ and $A$, so only the ratio matters.

# %%
assert np.allclose(from_multipliers([1, 0])[1], first[1])
assert np.allclose(from_multipliers([1.8, 0.2])[1], careless[1])

# %% [markdown]
# **2.** Any that make $\rho$ negative. The weighted sum is then positive everywhere, while a common point
# would make it at most zero. This is how an estimator proves that the data contradict the model.

# %%
moved, proofs = quadratic_form(np.array([6.0, 0.0]), second[1]), []
for share in np.linspace(0, 1, 11):
    total = share * Q1 + (1 - share) * moved
    rho = total[0, 1:] @ np.linalg.solve(total[1:, 1:], total[1:, 0]) - total[0, 0]
    if rho < 0:
        proofs.append(round(float(share), 1))
print("rho is negative for the multipliers (t, 1 - t) with t in", proofs)
assert proofs

# %% [markdown]
# **3.** Take the first ellipsoid as the prior, and the second's center as the reading. Step 0 has no motion.

# %%
still = sv.Model(np.eye(2), [sv.Sensor(np.eye(2), noise=sv.Ellipsoid([0, 0], second[1]))])
program = sv.theorem4(still, sv.Ellipsoid(*first), second[0], weights=[1, 1], step=0)
print(f"trace {program.solve(solver='CLARABEL'):.4f}")
assert np.isclose(program.value, problem.value, rtol=1e-4)
