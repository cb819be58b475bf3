"""Nonlinear models y = G(θ) + ε, from a forward function and priors."""
