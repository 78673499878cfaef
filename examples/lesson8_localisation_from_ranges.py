# %% [markdown]
# # Lesson 8. Localisation from ranges
#
# A range to a beacon puts us on a ring, and no ellipsoid or box fits a ring well. So the estimator cuts the
# set into *cells*. Each is small enough for the range to be nearly linear over it, and what is left of the
# curve is bounded and counted as noise. Here a boat knows its own motion roughly, and hears one beacon.

# %%
import matplotlib.pyplot as plt
import numpy as np

import setvalued as sv


def sail(x, u, v):
    return x + u + v


def distance(x, u):
    return [np.hypot(x[0], x[1])]


beacon = sv.NonlinearSensor(distance, noise=sv.Box(-0.2, 0.2), name="beacon")
drift = sv.Box.around([0, 0], [0.03, 0.03])
model = sv.NonlinearModel(sail, [beacon], states=["east", "north"], inputs=2, noise=drift)

legs = np.repeat([[0.5, 0.0], [0.0, 0.5]], [12, 8], axis=0)  # east, and then north
truth, ranges = sv.simulate(model, [-3, 4], steps=21, inputs=legs)
harbour = sv.Box([-9, -9], [9, 9])
bounds = sv.WindowEstimator(model, harbour, max_cells=32).run(ranges, legs)
assert bounds.contains(truth).all()

# %% [markdown]
# The functions are plain NumPy. They were called once, with symbols, to record what they compute.
#
# One range gives a ring. A straight course leaves two places, since its mirror image in the beacon would
# give the same ranges. The estimate keeps both, and rules out the water between them. A turn decides.

# %%
mirror = truth * [1, -1]
assert bounds[12].contains(mirror[12]) and not bounds[12].contains([3, 0])
assert (bounds.radius[20] < 1).all()
for step in (0, 12, 20):
    print(f"step {step}: {len(bounds[step].cells)} cell(s), half-widths {bounds.radius[step].round(2)}")

# %% [markdown]
# One ellipsoid, linearised over the whole set at once, is just as sure to hold the boat. But it has to
# cover both places and the water between them, and it ends twice as wide.

# %%
single = sv.CentralizedEstimator(model, harbour).run(ranges, legs)
assert single.contains(truth).all()
print("one ellipsoid, step 20: half-widths", single.radius[20].round(2))

figure, panels = plt.subplots(1, 3, figsize=(12, 4.6), layout="constrained")
titles = {0: "One range: a ring", 12: "A straight course: two places", 20: "After a turn: one"}
for axes, (step, title) in zip(panels, titles.items(), strict=True):
    axes.plot(*truth[: step + 1].T, ":", color="0.4", label="course")
    axes.plot(0, 0, "k^", label="beacon")
    sv.plotting.plot_sets({"cells": bounds[step]}, truth[step], names=model.states, axes=axes)
    axes.set(title=title, xlim=(-9, 9), ylim=(-9, 9), aspect="equal")
    for legend in [*figure.legends, *filter(None, [axes.get_legend()])]:
        legend.remove()
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
figure.savefig("lesson8_localisation_from_ranges.png")
plt.show()

# %% [markdown]
# ## Exercises
#
# 1. Allow just one cell. What does the first range then say of the beacon's own place?
# 2. An echo makes range 15 too long by 6. Allow one wild range in any five. Is it found?
#
# ## Answers
#
# **1.** Nothing. One cell is convex, so it holds the ring's middle too. Cells cost time, and never the
# guarantee.

# %%
assert sv.WindowEstimator(model, harbour, max_cells=1).step(ranges[0]).contains([0, 0])
assert not bounds[0].contains([0, 0])

# %% [markdown]
# **2.** Yes: no cell can believe it. But any other range might now be wild too, so the bounds are wider.
# `uwb_ranges.toml` does the same for real ranges.

# %%
echoing = sv.NonlinearSensor(distance, noise=beacon.noise, outliers=(1, 5), name="beacon")
ranges[15] += 6
wary = sv.WindowEstimator(model.with_sensors([echoing]), harbour).run(ranges, legs)
print(
    "wild rows:", [k for k, names in enumerate(wary.faulty) if names], "half-widths", wary.radius[20].round(2)
)
assert wary.faulty[15] == ("beacon",) and wary.contains(truth).all()
