# %% [markdown]
# # Lesson 1. One state, and intervals by hand
#
# A tank holds between 0 and 10 m of water. The level moves by at most 0.2 m a minute, and once a minute a
# gauge reads it to within 1 m. We know nothing else of these errors: they may be random, or always the same.
# Where *must* the level be?
#
# $$x_{k+1} = x_k + v_k, \quad |v_k| \le 0.2, \qquad\qquad y_k = x_k + w_k, \quad |w_k| \le 1.$$
#
# Two rules answer that.
#
# 1. **Predict.** A level in $[a, b]$ is, a minute later, in $[a - 0.2, b + 0.2]$.
# 2. **Correct.** A reading $y$ puts it in $[y - 1, y + 1]$ too. Keep what lies in both.
#
# The first reading is 5.8, which leaves $[4.8, 6.8]$. A minute later that is $[4.6, 7.0]$. The second
# reading, 4.3, allows $[3.3, 5.3]$, and so the level is in $[4.6, 5.3]$. Work out the third, 5.5, on paper.

# %%
import matplotlib.pyplot as plt
import numpy as np

import setvalued as sv

DRIFT, ERROR = 0.2, 1.0
readings = [5.8, 4.3, 5.5, 5.1, 6.0, 4.4, 5.2, 5.3]


def by_hand(readings):
    lower, upper, intervals = 0.0, 10.0, []
    for y in readings:
        lower, upper = max(lower, y - ERROR), min(upper, y + ERROR)  # correct
        intervals.append((lower, upper))
        lower, upper = lower - DRIFT, upper + DRIFT  # predict
    return np.array(intervals)


intervals = by_hand(readings)
for k, (y, (lower, upper)) in enumerate(zip(readings, intervals, strict=True)):
    print(f"minute {k}: read {y}, so the level is in [{lower:.1f}, {upper:.1f}]")

# %% [markdown]
# The gauge alone gives an interval 2 m wide, and ours is at times a third of that. Nothing was averaged. Two
# readings that *disagree* have erred in opposite directions, and leave little room between them.
#
# **The same from a model.** `setvalued` takes the two equations and the three bounds, and finds the same
# intervals. It also rounds each of them outward, which our loop does not.

# %%
gauge = sv.Sensor(1, noise=sv.Box(-ERROR, ERROR), name="gauge")
tank = sv.Model(1, [gauge], noise=sv.Box(-DRIFT, DRIFT), states=["level"])
estimator = sv.WindowEstimator(tank, sv.Box(0, 10))
bounds = estimator.run(readings)
assert np.allclose(np.hstack([bounds.lower, bounds.upper]), intervals)

# %%
figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
axes.errorbar(range(len(readings)), readings, ERROR, fmt="k.", lw=0.8, capsize=4, label="reading ± 1 m")
bounds.plot(axes=axes, units=["m"], label="where the level must be")
figure.savefig("lesson1_intervals_by_hand.png")
plt.show()

# %% [markdown]
# With two states, such as position and speed, an interval for each is no longer enough: it forgets how
# they depend on each other. Lessons 3 to 7 are about that.
#
# ## Exercises
#
# 1. The gauge reads 5.0 eight times. How wide is the last interval? Would a thousand such readings help?
# 2. After 5.8 and 4.3, the third reading is 7.0. What can you conclude?
# 3. After 5.8 and 4.3, the gauge is silent for three minutes. Where is the level then?
#
# ## Answers
#
# **1.** It is $[4, 6]$, and stays so. A level of 4 with an error that is always $+1$ explains every reading,
# and so does 6 with $-1$. No honest method can rule either out.

# %%
steady = estimator.run([5.0] * 8)
print(steady.lower[-1].round(6), steady.upper[-1].round(6))
assert np.allclose(steady.radius, 1)

# %% [markdown]
# **2.** The prediction is $[4.4, 5.5]$, and the reading allows $[6, 8]$. No level lies in both. That proves
# that one of our bounds is false, though not which, and the estimator says so.

# %%
try:
    estimator.run([5.8, 4.3, 7.0])
except sv.InconsistentDataError as error:
    print(error)

# %% [markdown]
# **3.** Only the first rule applies, three times: $[4.6 - 0.6, 5.3 + 0.6]$. NaN marks a missing reading.

# %%
last = estimator.run([5.8, 4.3, np.nan, np.nan, np.nan])[-1]
print(last.lower.round(6), last.upper.round(6))
assert np.allclose([last.lower[0], last.upper[0]], [4.0, 5.9])
