"""Dynamic causal models: networks of brain regions that experimental inputs drive and modulate.

Start with `fmri`, the ready model for BOLD data. `network` holds the connections A, B and C,
`subjects` prepares each subject's data, and `result` holds `DcmFit`.
"""
