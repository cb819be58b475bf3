"""Ready models: haemodynamics, DCM for fMRI, its group model, and M/EEG sources."""

from vbjax.models.bold.haemodynamics import Haemodynamics
from vbjax.models.dcm.fmri import FmriDCM
from vbjax.models.meeg.inverse import fit_sources
from vbjax.models.peb import fit_peb

__all__ = ["FmriDCM", "Haemodynamics", "fit_peb", "fit_sources"]
