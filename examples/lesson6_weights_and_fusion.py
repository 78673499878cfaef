# %% [markdown]
# # Lesson 6. Weights and fusion
#
# No ellipsoid around a set is narrowest in every direction, so the program minimises
# $\sum_j \omega_j P_{jj}$ for weights $\omega$ of our choice. A Kalman filter has no such choice: its
# covariance is the least in all directions at once. But guaranteed sets can do what confidence regions
# cannot. Each holds the state, so their intersection holds it too.

# %%
import matplotlib.pyplot as plt
import numpy as np

import setvalued as sv

model = sv.Model(
    [[1, 1], [0, 1]],
    [sv.Sensor([1, 0], noise_gain=3, name=name) for name in ("east", "west")],
    noise_gain=np.linalg.cholesky([[1.5, 2.25], [2.25, 4.5]]),
    states=["position", "velocity"],
)
initial = sv.Ellipsoid([0, 0], 100 * np.eye(2))
states, measurements = sv.simulate(model, [1, 1], 50, seed=0)

# %% [markdown]
# **One step, three objectives.** Theorem 4 gives a different ellipsoid for each $\omega$, from the same data.

# %%
weights = [[0.5, 0.5], [0.99, 0.01], [0.01, 0.99]]
for omega in weights:
    program = sv.theorem4(model, initial, measurements[1], weights=omega)
    program.solve(solver="CLARABEL")
    print(f"weights {omega}: half-widths {np.sqrt(program.var_dict['P'].value.diagonal()).round(2)}")

# %% [markdown]
# **Several algorithms.** Give `weights` several rows, and the estimator solves one program for each. All
# the sets carry over as bounds for the next step, so each improves the others.

# %%
three = sv.CentralizedEstimator(model, initial, weights=weights).run(measurements)

# %% [markdown]
# **Several sensors.** In centralized fusion one program sees all the measurements. In distributed fusion
# each sensor bounds the state alone and sends only its sets, which the center intersects with its own.

# %%
results = {
    "one sensor": sv.CentralizedEstimator(model.with_sensors(model.sensors[:1]), initial).run(
        measurements[:, :1]
    ),
    "centralized": sv.CentralizedEstimator(model, initial).run(measurements),
    "distributed": sv.DistributedEstimator(model, initial).run(measurements),
    "centralized, three weights": three,
    "distributed, three weights": sv.DistributedEstimator(model, initial, weights=weights).run(measurements),
    "window": sv.WindowEstimator(model, initial).run(measurements),
}
print(f"{'mean half-width':28}position  velocity")
for label, trajectory in results.items():
    position, velocity = trajectory.radius[5:].mean(axis=0)
    print(f"{label:28}{position:8.2f}{velocity:10.2f}")
    assert trajectory.contains(states).all()

# %% [markdown]
# Distributed fusion beats centralized fusion, which a Kalman filter's never can. It has no more data. It
# keeps three ellipsoids where the other keeps one, and so loses less each time a set is wrapped. The window
# estimator follows that thought to its end: it goes back to the measurements themselves. See lesson 7.

# %%
step = 12
figure, (top, bottom) = plt.subplots(2, figsize=(9, 8), layout="constrained", sharex=True, sharey=True)
by_weights = {f"weights {row}": region for row, region in zip(weights, three[step].sets, strict=True)}
sv.plotting.plot_sets({"centralized": three[step], **by_weights}, states[step], names=model.states, axes=top)
top.set_title("Three ellipsoids from the same data, and their intersection")

fused = results["distributed"][step]
by_node = {f"node {name}": estimate for name, estimate in fused.nodes.items()}
shown = {"distributed": fused, **by_node, "window": results["window"][step]}
sv.plotting.plot_sets(shown, states[step], names=model.states, axes=bottom)
bottom.set_title("Two sensors, fused")
figure.savefig("lesson6_weights_and_fusion.png")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. The east sensor falls silent from row 40 on. What becomes of its node's bounds, and of the center's?
#    What changes with `feedback=True`, where the center sends its sets back to the nodes?
# 2. Carry a box in place of the ellipsoid, with `bound="box"`. Against the window, which state suffers?
#
# ## Answers
#
# **1.** The node can only predict, so its bounds grow without end. The center still hears from the west.
# With feedback, the silent node is never more than one prediction behind the center.

# %%
silent, widths = measurements.copy(), {}
silent[40:, 0] = np.nan
for feedback in (False, True):
    last = sv.DistributedEstimator(model, initial, feedback=feedback).run(silent)[-1]
    widths[feedback] = last.nodes["east"].radius[0]
    print(
        f"feedback={feedback}: position to ±{widths[feedback]:.1f} east, ±{last.radius[0]:.1f} at the center"
    )
assert widths[True] < widths[False] / 4

# %% [markdown]
# **2.** Velocity. Each side of a box has its own multipliers, which suits the position that the sensors
# read. But velocity is known only through its link with position, and a box drops that link at every step.

# %%
boxed = sv.CentralizedEstimator(model, initial, bound="box").run(measurements)
position, velocity = boxed.radius[5:].mean(axis=0) / results["window"].radius[5:].mean(axis=0)
print(f"The box is {position:.2f} times as wide in position, and {velocity:.2f} times in velocity.")
assert velocity > 1.1 > position
