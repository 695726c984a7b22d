# %% [markdown]
# # From a masked map to its convergence, and a delensed r
#
# In deep polarisation maps, lensing makes nearly all of the B modes. We reconstruct the lensing
# potential of a small patch, and then fit r with the potential unknown.
#
# ## The data
#
# The patch is 4.8 degrees wide, with 1 uK arcmin of noise, a ragged border and three holes. A
# `Lensing` with no potential is an unknown field, so the simulation draws one, with r = 0.02.

# %%
import matplotlib.pyplot as plt
import numpy as np

import cmbframe as cf
from cmbframe_distortions import Lensing
from cmbframe_flatsky import FlatSky
from cmbframe_lensing import LensingReconstruction, Muse

y, x = np.indices((48, 48)) - 23.5
mask = (x**6 + y**6) ** (1 / 6) < 22.5 + np.sin(5 * np.arctan2(y, x))
for hole_y, hole_x in (-10, 8), (6, -12), (12, 11):
    mask &= np.hypot(y - hole_y, x - hole_x) > 2

patch = FlatSky(shape=48, pixel_arcmin=6, lmax=1800, stokes="QU")  # real data: beyond_lmax="start"
beam, noise = {"kind": "gaussian", "fwhm_arcmin": 6}, {"kind": "white", "rms": 1 / 6}
channel = cf.MapChannel(beam=beam, noise=noise, mask=mask)

truth = cf.Model(patch, channel, cf.TensorRatio(r=0.02), distortions=[Lensing()])
mock, sky = truth.simulate(np.random.default_rng(3))
model = cf.Model(patch, mock.channels, cf.TensorRatio(), distortions=[Lensing()])

# %% [markdown]
# ## The convergence
#
# The quadratic estimator has the lensing B modes as its noise. Iteration removes most of them.

# %%
maps = {"truth": sky["convergence"].values}
for estimator in "quadratic", "map":
    result = cf.infer(model, LensingReconstruction(estimator=estimator), seed=1)
    maps[estimator] = result["maps"]["convergence"].values

errors = {name: np.std((values - maps["truth"])[mask]) for name, values in maps.items()}
assert errors["map"] < errors["quadratic"] < np.std(maps["truth"])

figure, panels = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
for axes, (name, values) in zip(panels, maps.items(), strict=True):
    shown = np.where(mask, values, np.nan)
    image = axes.imshow(shown, "RdBu_r", vmin=-0.2, vmax=0.2, origin="lower")
    axes.set(title=name, xticks=[], yticks=[])
figure.colorbar(image, label="convergence")
plt.show()

# %% [markdown]
# The maps are Wiener-filtered, so they lack the small scales that are not measured.
#
# ## r, with the potential unknown
#
# `muse` fits r and the amplitude of the potential's spectrum together. We use 16 simulations for
# speed, which leaves the error bars uncertain by a fifth; the default is 50.

# %%
result = cf.infer(model, Muse(simulations=16), seed=1)
estimate = result["estimate"]
r, r_error = estimate["r"].item(), estimate["r_error"].item()
amplitude, error = estimate["lensing_power"].item(), estimate["lensing_power_error"].item()
print(f"r = {r:.3f} +- {r_error:.3f}; the potential's amplitude is {amplitude:.2f} +- {error:.2f}")

assert abs(r - 0.02) < 3 * r_error and abs(amplitude - 1) < 3 * error

# %% [markdown]
# So small a patch has only a few modes of the tensors, and their cosmic variance is now much of
# the error. These figures, which the report has too, show the convergence's spectrum and the
# lensing B power that is left.

# %%
Muse.figures(result)["Spectrum of the convergence"]

# %% [markdown]
# ## Next
#
# [Lensing and delensing](../lensing.md) has the run file, the B-mode template and forecasts.
