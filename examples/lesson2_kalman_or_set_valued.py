# %% [markdown]
# # Lesson 2. Kalman or set-valued?
#
# A Kalman filter assumes that errors average out, and needs their covariance. A set-valued estimator
# assumes that they never pass a limit, and needs that limit. Each is right under its own assumption. Here
# both watch a temperature that drifts by up to 0.02 °C a step, through a thermometer good to 0.5 °C.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import kalman_baselines as kb
import setvalued as sv
from setvalued.plotting.styles import method_styles

RUNS = 4 if os.environ.get("SETVALUED_QUICK") else 40

model = sv.Model(
    1, [sv.Sensor(1, noise=sv.Box(-0.5, 0.5))], noise=sv.Box(-0.02, 0.02), states=["temperature"]
)
initial = sv.Box(15, 25)

# %% [markdown]
# **One series.** `sv.to_kalman` gives each bound $\pm r$ the variance $r^2/3$ of a uniform error. We run both
# on errors that are uniform, and then on a thermometer that always reads 0.3 to 0.5 °C too high.

# %%
estimator, kalman = sv.WindowEstimator(model, initial), kb.KalmanFilter(*sv.to_kalman(model, initial))
truth, fair = sv.simulate(model, [20], steps=150, seed=0)
high = truth + np.random.default_rng(0).uniform(0.3, 0.5, truth.shape)

figure, panels = plt.subplots(2, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
for axes, title, readings in zip(panels, ["Uniform errors", "Biased errors"], [fair, high], strict=True):
    bounds, filtered = estimator.run(readings), kalman.run(readings)
    region = sv.Trajectory.from_bounds(
        filtered.mean - 3 * filtered.std, filtered.mean + 3 * filtered.std, states=model.states
    )
    print(f"{title}: the bounds hold the truth in {bounds.contains(truth).sum()} of 150 rows,", end=" ")
    print(f"and Kalman's three standard deviations in {region.contains(truth).sum()}.")
    region.plot(axes=axes, label="kalman")
    bounds.plot(truth, axes=axes, label="window", units=["°C"], readings={0: readings})
    axes.set(title=title, ylim=(19.2, 21.2))
    axes.label_outer()
figure.savefig("lesson2_one_series.png")
plt.show()

# %% [markdown]
# One series can be luck. `sv.compare` scores the methods on many, here under four kinds of noise.

# %%
cases = {
    "uniform": {"noise": "uniform"},
    "Gaussian, bounds at 3 sigma": {"noise": "gaussian"},
    "biased": {"noise": "bias"},
    "bounds 20% too small": {"noise": "uniform", "noise_scale": 1.25},
}
results = {
    name: sv.compare(model, initial, ["window", "kalman"], runs=RUNS, steps=150, **options)
    for name, options in cases.items()
}

# %% [markdown]
# **Uniform noise** suits both. Both keep their word, and Kalman's estimate is the more accurate.

# %%
print(results["uniform"], end="\n\n")
assert results["uniform"]["window"].coverage == 1

# %% [markdown]
# **Gaussian noise** has no bound, and passes 3σ once in 370 draws. That voids the guarantee. The Kalman
# filter is at home here: more accurate, narrower, and honest about its confidence.

# %%
print(results["Gaussian, bounds at 3 sigma"], end="\n\n")

# %% [markdown]
# **A bias** does not average out. Kalman's region stays as narrow as ever, around the wrong value, and
# nothing in its output says so. The bound never counted on averaging, and holds.

# %%
print(results["biased"], end="\n\n")
assert results["biased"]["window"].coverage == 1 > results["biased"]["kalman"].coverage

# %% [markdown]
# **Wrong bounds** are the set-valued estimator's weak spot. It believes each reading's limit, so one reading
# past it can cut the truth out. Here every run ends in a proven contradiction, but many rows are missed
# silently first. The Kalman filter, with a covariance that is wrong by as much, hardly suffers.

# %%
print(results["bounds 20% too small"])

# %%
figure, panels = plt.subplots(1, 4, figsize=(12, 3.6), layout="constrained", sharey=True)
quantities = {
    "rows with the truth inside (%)": lambda score: 100 * score.coverage,
    "runs that ended in an alarm (%)": lambda score: 100 * score.failed_runs / RUNS,
    "RMS error (°C)": lambda score: score.rms_error[0],
    "mean half-width (°C)": lambda score: score.half_width[0],
}
places = np.arange(len(cases))
methods = ["window", "kalman"]
for axes, (quantity, read) in zip(panels, quantities.items(), strict=True):
    for method, shift, style in zip(methods, (-0.2, 0.2), method_styles(methods), strict=True):
        values = [read(comparison[method]) for comparison in results.values()]
        bars = axes.barh(places + shift, values, 0.38, label=method, color=style["color"])
        axes.bar_label(bars, fmt="%.3g", padding=2)
    axes.set(xlabel=quantity, xmargin=0.3)
panels[0].set(yticks=places, yticklabels=cases, ylabel="noise", ylim=(3.6, -0.6))
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.savefig("lesson2_kalman_or_set_valued.png")
plt.show()

# %% [markdown]
# **Which one?** Take Kalman for the best typical error when the noise is unbiased and you know its spread.
# Take the bound when a data sheet gives limits, errors may be biased or slow, and a miss is costly.
#
# ## Exercises
#
# 1. A Kalman filter can carry the bias as a second state. Does that repair it on the biased series, and at
#    what price?
# 2. To be safe, you state the thermometer's bound as 1 °C. What happens to the bounds on the uniform series?
#
# ## Answers
#
# **1.** It holds the truth again. But one thermometer cannot tell its bias from the temperature, so the
# region never gets below the bias's prior, $3 \cdot 0.5 / \sqrt{3} = 0.87$ °C. The bounds are narrower.

# %%
repaired = kb.KalmanFilter(*sv.to_kalman(model, initial, bias=True)).run(high)
reach, narrow = 3 * repaired.std[:, 0], estimator.run(high).radius
print(f"with a bias state ±{reach.mean():.2f} °C, the bounds ±{narrow.mean():.2f} °C")
assert (np.abs(repaired.mean[:, 0] - truth[:, 0]) <= reach).all() and narrow.mean() < reach.mean()

# %% [markdown]
# **2.** They still hold, but each side moves out by the whole 0.5 °C that was added. The bounds were narrow
# because errors came near their limit. A limit that is never approached is paid for in full.

# %%
cautious = model.with_sensors([sv.Sensor(1, noise=sv.Box(-1, 1))])
tight, wide = estimator.run(fair).radius, sv.WindowEstimator(cautious, initial).run(fair).radius
print(f"mean half-width {tight.mean():.2f} °C, and {wide.mean():.2f} °C with the cautious bound")
assert np.allclose(wide, tight + 0.5)
