"""t and F contrasts of a linear model's coefficients.

A contrast takes two steps. `weights.py` reads what the user gave, and checks it against the design.
`estimate.py` then gives the statistics at each voxel; start there. `parser.py` and
`column_names.py` read contrasts that are written as text, and `p_values.py` has the tails.
"""
