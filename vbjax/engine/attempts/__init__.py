"""A fit as a series of attempts: when to run the loop again, from where, and which result to keep.

Most fits take one attempt. One that ends on a saddle or a kink, does not converge, or fails its
model's review gets a remedy, which proposes another start. Start reading at `remedies.py`, which
lists the general ones. `nonlinear.strategy` adds those of a `Model`.

    record.py        What is known between attempts, and what a remedy proposes from that.
    next_attempt.py  Choose the next remedy, and the sweeps that it may take.
    best_attempt.py  Keep the better of two attempts.
    saddles.py       The remedy for a saddle.
    kinks.py         The remedy for a kink.

The last two are JAX functions of one fit. All else works on NumPy or JAX arrays, of one fit or with
the items first, so that `engine.solve` and `batch.attempts` share it.
"""
