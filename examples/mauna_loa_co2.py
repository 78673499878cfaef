# %% [markdown]
# # Real data: weekly CO₂ at Mauna Loa
#
# The series runs from 1958 to 2001, with gaps. It is in the public domain and ships with statsmodels
# (`pip install statsmodels`), which credits Keeling and Whorf (2004), *Atmospheric CO2 concentrations
# derived from flask air samples at sites in the SIO network*.
#
# Real data come without bounds. We choose them on the first ten years, test them on the rest, and then
# bound the concentration across a gap.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2

import setvalued as sv

readings = co2.load_pandas().data["co2"]
if os.environ.get("SETVALUED_QUICK"):
    readings = readings["1962":"1968"]

# %% [markdown]
# The state is a smooth concentration and its weekly rate. We assume that the rate changes by at most
# 0.1 ppm a week from one week to the next, which leaves room for the seasons. Whatever moves faster,
# weather included, counts as the reading's error.

# %%
initial = sv.Box([300, -1], [330, 1])


def smooth_concentration(error):
    sensor = sv.Sensor([1, 0], noise=sv.Box(-error, error), name="observatory")
    return sv.Model([[1, 1], [0, 1]], [sensor], noise_gain=[0.05, 0.1], states=["CO₂ (ppm)", "ppm a week"])


floor = sv.smallest_scale(smooth_concentration(1.0), initial, readings[:"1967"]).scale
print(f"Up to 1967, the readings need an error bound of at least {floor:.2f} ppm.")

# %% [markdown]
# That figure is a floor, since later years can hold larger errors. We try it almost as it is, and with a
# margin of one half. Data can refute a bound. They can never prove it.

# %%
for margin in (1.01, 1.5):
    estimator = sv.WindowEstimator(smooth_concentration(margin * floor), initial)
    try:
        half_width = np.median(estimator.run(readings).radius[:, 0])
        print(f"±{margin * floor:.2f} ppm runs to the end, with a median half-width of {half_width:.2f} ppm.")
    except sv.InconsistentDataError as contradiction:
        print(f"±{margin * floor:.2f} ppm is refuted on {readings.index[contradiction.step]:%Y-%m-%d}.")

# %% [markdown]
# In 1964 the record stops for months. The filter knows only the past, so its bounds fan out until readings
# return. `smooth` also uses the weeks after the gap.

# %%
around = readings["1963-06":"1965-01"]
filtered = estimator.run(around, times=around.index)
smoothed = sv.WindowEstimator(estimator.model, initial, window=20).smooth(around, times=around.index)
before, after = filtered.radius[:, 0].max(), smoothed.radius[:, 0].max()
print(f"Widest half-width: {before:.1f} ppm filtered, and {after:.1f} ppm smoothed.")
assert after < before

figure, panels = plt.subplots(2, figsize=(9, 6), sharex=True, layout="constrained")
panels[0].plot(around.index, around, "k.", ms=4, label="readings", zorder=3)
smoothed.plot(axes=panels, label="smoothed")
filtered.plot(axes=panels, label="filtered")
panels[0].set(title="Bounds across the gap of 1964", xlabel="")
figure.savefig("mauna_loa_co2.png")
plt.show()
