"""The pass that takes small arrays apart, so that zero and equal entries cost nothing.

Start at `reader`, which turns a program into a `graph` of operations on scalars and on vectors of
samples. `entries` holds an array in that graph, whole or taken apart. `entrywise` has the rules for
arithmetic, and `shape_rules` those for moving and adding up entries. `sums` traces the graph back
into a program.
"""
