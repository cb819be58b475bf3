"""Faster ways to the same fixed point. The scheme can be understood without them.

Start with `separable_energy.py`, which makes each sweep cheaper where noise and parameters meet
only in products. `anderson.py` extrapolates the last sweeps, and `longer_noise_step.py` lengthens
the step of a single noise parameter. Both save sweeps.
"""
