"""The `vbjax` command, which turns flags into calls of the library.

Start with `main`, which runs a command and chooses the exit status. Each command is one module
in `commands`, and `flags` holds the flags that several share.

`vbjax --help` imports neither NumPy nor JAX. So `main`, `arguments`, `flags`, `cache` and the
commands import whatever needs those only within their functions.
"""
