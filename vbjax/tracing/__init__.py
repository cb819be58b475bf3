"""Passes over traced programs, which make a fit faster and leave its result unchanged.

`one_function` is where to start: it applies the others, and has XLA compile what is left as one
function. `factors` alone works on an energy before it is differentiated.
"""
