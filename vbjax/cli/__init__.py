"""The `vbjax` command: arguments in, library calls, exit status out."""
