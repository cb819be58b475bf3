"""Learn a prior that many voxels share, by climbing their summed free energy with Optax.

python examples/shared_prior.py
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vbjax as vb

TIMES = np.linspace(0.1, 3, 12)


def make_model(prior):
    rate = vb.LogNormal(prior["centre"], jnp.exp(prior["log_width"]))
    return vb.Model(lambda p, t: jnp.exp(-p["rate"] * t), {"rate": rate}, noise=vb.Normal(0.0, 0.1))


def learn_prior(Y, steps=150):
    optimizer = optax.adam(0.05)

    @jax.jit
    def step(prior, state):
        gradient = jax.grad(lambda p: -make_model(p).fit_batch(Y, TIMES).free_energy.mean())(prior)
        update, state = optimizer.update(gradient, state)
        return optax.apply_updates(prior, update), state

    prior = {"centre": jnp.zeros(()), "log_width": jnp.zeros(())}
    state = optimizer.init(prior)
    for _ in range(steps):
        prior, state = step(prior, state)
    return float(prior["centre"]), float(jnp.exp(prior["log_width"]))


if __name__ == "__main__":
    data = make_model({"centre": 0.5, "log_width": np.log(0.3)}).simulate(0, TIMES, n=500).y
    print("centre {:.2f} and width {:.2f}; the truth is 0.50 and 0.30".format(*learn_prior(data)))
