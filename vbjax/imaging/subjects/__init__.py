"""Tell whose results each folder holds, for the analyses of a group.

Start at `identifiers.identify`, which finds the subject of each folder. `cohort` warns of subjects
who do not belong with the rest. `covariates.read_covariates` makes the columns of a group's design
from a table, in which `participants` finds each subject's row, with the help of `candidates`.
"""
