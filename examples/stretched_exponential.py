"""Diffusion MRI: S = S0 exp(-(b D)^alpha), with b in s/mm² and D in mm²/s (Bennett et al. 2003).

vbjax fit examples/stretched_exponential.py dwi.nii.gz --input b=dwi.bval --out maps
"""

import jax.numpy as jnp
from jax.scipy.stats import norm

init = {"S0": 300.0, "D": 1e-3, "alpha": 0.8, "log_precision": -5.0}
blocks = ["log_precision"]


def energy(params, data):
    # A power has no derivative at 0, so b = 0 is kept out of it.
    weighted = data["b"] > 0
    exponent = (jnp.where(weighted, data["b"], 1) * params["D"]) ** params["alpha"]
    signal = params["S0"] * jnp.exp(-weighted.astype(float) * exponent)
    return (
        norm.logpdf(data["y"], signal, jnp.exp(-params["log_precision"] / 2)).sum()
        + norm.logpdf(params["S0"], 0, 1e5)
        + norm.logpdf(params["D"], 1e-3, 2e-3)
        + norm.logpdf(params["alpha"], 0.8, 0.5)
        + norm.logpdf(params["log_precision"], -5, 5)
    )
