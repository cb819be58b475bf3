"""Work on JAX's traces. A *program* here is a jaxpr, with the values of its constants.

The package has two jobs, which share only `equations` and the rewrite `rewrites.waves`.

Tracing a user's function. Start at `trace`, which turns an energy or a prediction into a `Traced`.
    `retracing` makes sure that the trace is of the function as it is at this moment, `programs`
    tells whether two traces may share a compilation, and `messages` explains what JAX refuses.
    `checked` adds checks of the indices (`index_sites`, `indices`, `index_watcher`), and
    derivatives in both modes (`modes`).

Making the traced program fast, with its results unchanged. Start at `compiling`.
    `one_function` applies the passes in `rewrites`, and has XLA compile what is left as one
    function. `jit` offers all this to the library's own functions, in place of `jax.jit`.
"""
