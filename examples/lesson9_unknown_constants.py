# %% [markdown]
# # Lesson 9. Unknown constants
#
# A pendulum obeys `angle'' = gravity sin(angle) - friction angle' + v`, with the angle from upright. We know
# the two constants only roughly, and of the stray torque v only a bound. Which constants does a log allow?
#
# A constant is a state whose rate is 0. There is no step size to choose: the bounds include the error of
# integration, and v may follow any path within its bound.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import setvalued as sv


def swing(x, u, v):
    angle, rate, gravity, friction = x
    return [rate, gravity * np.sin(angle) - friction * rate + v[0], 0, 0]


def pendulum(rates=swing, torque=0.3, states=("angle", "rate", "gravity", "friction")):
    encoder = sv.Sensor(np.eye(1, len(states)), noise=sv.Box(-0.001, 0.001), name="encoder")
    return sv.ODEModel(rates, [encoder], states=states, noise=sv.Box(-torque, torque))


model, initial = pendulum(), sv.Box([1, -15, 50, 0], [5.5, 15, 80, 0.3])

# %% [markdown]
# The real log is `swing.csv`: nine seconds of a pendulum that Kaheman and others (2022) recorded, at 50 Hz.
# `pendulum.toml` says where it is published. Put it in the current folder. Without it, the lesson runs on a
# simulation of that swing.

# %%
if Path("swing.csv").exists():
    log = np.genfromtxt("swing.csv", delimiter=",", names=True)
    times, angles = log["time"], log["angle"]
else:
    print("There is no swing.csv here, so this log is simulated.")
    times = np.arange(24 if os.environ.get("SETVALUED_QUICK") else 100) / 50
    angles = sv.simulate(model, [1.52, 1.9, 64.2, 0.06], len(times), times=times).measurements

found = sv.calibrate(model, initial, angles, times=times)
print(found)

# %% [markdown]
# Every pair of constants that fits lies between `lower` and `upper`. That is proven. Each inner bound is
# reached by a swing that fits every row, so no sound method can get between those. The gap, `excess`, is all
# that more computing could gain. To do better than that takes more data, or tighter noise bounds.
#
# The real log gives 63.70 to 64.45 for gravity, and 0.028 to 0.087 for friction.
# The figure shows the pairs that are not ruled out. The dots are the swings that reach the inner bounds.

# %%
assert (found.lower <= found.inner_lower).all() and (found.inner_upper <= found.upper).all()
assert found.upper[0] - found.lower[0] < 1.5
found.plot().savefig("lesson9_unknown_constants.png")
plt.show()

# %% [markdown]
# `found.initial` is the initial set with the constants narrowed, for the next log. From the shell, this
# writes it into a copy of the model file:
#
# ```sh
# setvalued calibrate pendulum.toml swing.csv -o narrowed.toml --plot constants.png
# ```
#
# ## Exercises
#
# 1. Physics books often replace the sine by the angle from hanging. Can any constants make that fit?
# 2. `gravity` is g over a length. Make both unknown. What do the first rows say of each?
#
# ## Answers
#
# **1.** No. This swing is too wide, and that is proven for all constants at once. Least squares would have
# returned numbers all the same.

# %%
small = pendulum(lambda x, u, v: [x[1], x[2] * (np.pi - x[0]) - x[3] * x[1] + v[0], 0, 0])
try:
    sv.calibrate(small, sv.Box([1, -15, 10, 0], [5.5, 15, 80, 0.3]), angles, times=times)
except sv.InconsistentDataError as error:
    print(f"By row {error.step}, {error.reason}.")
else:
    raise AssertionError("The small-angle model should have been ruled out.")

# %% [markdown]
# **2.** Only their ratio. Each keeps about the range that it began with, and is named as unsettled. The inner
# bounds show that this is the log's fault and not the method's. `plot()` would show a thin band.

# %%
both = pendulum(
    lambda x, u, v: swing([x[0], x[1], x[2] / x[3], 0.06], u, v), states=["angle", "rate", "g", "length"]
)
apart = sv.calibrate(both, sv.Box([1, -15, 9, 0.14], [5.5, 15, 11, 0.17]), angles[:12], times=times[:12])
print(apart)
assert apart.unsettled == ("g", "length")
