# %% [markdown]
# # Lesson 5. Kalman or set-valued?
#
# A Kalman filter assumes that errors average out, and needs their covariance. A set-valued estimator
# assumes that they never pass a limit, and needs that limit. Each is right under its own assumption. Here
# both watch a slowly drifting temperature through one thermometer, under four kinds of noise.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np

import setvalued as sv

RUNS = 4 if os.environ.get("SETVALUED_QUICK") else 40

model = sv.Model(
    1, [sv.Sensor(1, noise=sv.Box(-0.5, 0.5))], noise=sv.Box(-0.02, 0.02), states=["temperature"]
)
initial = sv.Box(15, 25)
cases = {
    "uniform": {"noise": "uniform"},
    "Gaussian, bounds at 3σ": {"noise": "gaussian"},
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
print(results["Gaussian, bounds at 3σ"], end="\n\n")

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
styles = {
    "window": (-0.2, {"color": "#0072B2"}),
    "kalman": (0.2, {"fc": "white", "ec": "#D55E00", "hatch": "///"}),
}
for axes, (quantity, read) in zip(panels, quantities.items(), strict=True):
    for method, (shift, style) in styles.items():
        values = [read(comparison[method]) for comparison in results.values()]
        axes.bar_label(axes.barh(places + shift, values, 0.38, label=method, **style), fmt="%.3g", padding=2)
    axes.set(xlabel=quantity, xmargin=0.3)
panels[0].set(yticks=places, yticklabels=cases, ylabel="noise", ylim=(3.6, -0.6))
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
figure.savefig("lesson5_kalman_or_set_valued.png")
plt.show()

# %% [markdown]
# **Which one?** Take Kalman for the best typical error when the noise is unbiased and you know its spread.
# Take the bound when a data sheet gives limits, errors may be biased or slow, and a miss is costly.
#
# **Try it.** Run the same comparison on your own model file, with `setvalued compare MODEL.toml`.
