"""M/EEG source reconstruction.

Start with `inverse`, the ready model. `recording` brings arrays, data frames and MNE's objects into
one form and whitens their noise, and `source_priors` holds the prior covariances of the sources.
"""
