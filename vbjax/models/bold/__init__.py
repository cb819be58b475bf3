"""The BOLD response to neural activity.

Start with `haemodynamics`, the ready model of one series. It shares the equations in `balloon`, and
the experimental inputs in `stimuli`, with DCM for fMRI.
"""
