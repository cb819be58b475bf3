"""Figures of fits. Each takes Matplotlib axes as `ax`, or makes its own, and returns them.

Start with `fits`, which has the figures that suit any model. `networks` has those of a DCM, and
`canvas` has what they share. Matplotlib is imported when the first figure is drawn.
"""

from vbjax.plot.fits import band, comparison, convergence, design, posterior
from vbjax.plot.networks import dcm_fit, dcm_graph

__all__ = ["band", "comparison", "convergence", "dcm_fit", "dcm_graph", "design", "posterior"]
