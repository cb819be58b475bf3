"""Read tables and events, and write files that are either whole or absent. Nothing here uses JAX.

- Tables: start at `tables.read_table`. It gets rows of cells from `delimited`, `workbooks` or
  `matlab`. Then `headers` and `columns` tell which cells are data, and `cells` and `thousands`
  what their text means.
- The events of an fMRI run: start at `events.read_events`, which chooses among `event_tables`,
  `spm` and `afni`.
- Writing: `store` has the format of saved fits and checkpoints, and `folders` that of a folder of
  results. Both rest on `atomic`.
- Limits: `limits` and `memory` tell what this process may use, and `streams` keeps a damaged file
  from taking more.

The command imports `folders` and `atomic` before it answers `--help`, so these two and this module
must not import NumPy.
"""
