"""Passes over a traced program, which make it faster and keep its results, up to rounding.

Most passes are a `rule`. Start at `editing.rewritten`, which applies one to every equation.

Two passes work on a function before it is differentiated: `waves` on every user's function, and
`factors` (with `factor_forms`) on an energy that has several blocks.

The others work on the whole fit, just before it is compiled for a CPU. `one_function` applies them
in this order: `factorisations`, `lapack`, `sorts`, `callbacks`, `scalars` (which uses
`elementary`), `products` and `repeats`.
"""
