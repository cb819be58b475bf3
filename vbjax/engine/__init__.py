"""Variational Bayes under the Laplace approximation, in pure JAX. Start reading at `loop.py`."""
