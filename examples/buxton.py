"""Pseudo-continuous ASL: the kinetic model of Buxton et al. (1998), for perfusion and arrival time.

vbjax fit examples/buxton.py pcasl.nii.gz --mask mask.nii.gz --input M0=m0.nii.gz --out maps

With label duration τ, delay w and arrival time δ, the difference signal is
a M0 T1 (exp(-max(δ, w) / T1) - exp(-max(δ, w + τ) / T1)). The kinks of max are smoothed over about
50 ms, since a Gaussian posterior needs a curvature. The image has the delays on its fourth
axis and the echoes on its fifth.
"""

import jax.numpy as jnp
import numpy as np

import vbjax as vb

DURATIONS = np.array([0.1, 0.1, 0.15, 0.15, 0.4, 0.8, 1.8])  # all times in seconds
DELAYS = np.array([0.17, 0.27, 0.37, 0.52, 0.67, 1.07, 1.87])
T1, SMOOTHING, NOISE_SD = 1.65, 0.05, 5e5

samples = np.s_[:, 0]  # of each voxel's data, the first echo


def smooth_max(a, b):
    return (a + b + jnp.sqrt((a - b) ** 2 + SMOOTHING**2)) / 2


def signal(params, inputs):
    first, last = (smooth_max(params["arrival"], t) for t in (DELAYS, DELAYS + DURATIONS))
    return params["a"] * inputs["M0"] * T1 * (jnp.exp(-first / T1) - jnp.exp(-last / T1))


model = vb.Model(
    signal,
    prior={"a": vb.LogNormal(np.log(0.01), 1.0), "arrival": vb.LogNormal(0.0, 0.5)},
    noise=vb.Normal(0.0, NOISE_SD),
)
