"""The report of `vbjax glm`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vbjax.core.matrices import multiply, whitener
from vbjax.imaging.fmri.contrast_report import FDR, contrast_section, peaks
from vbjax.imaging.fmri.design import Design, Hypothesis
from vbjax.imaging.fmri.inference import Finding
from vbjax.imaging.fmri.preparation import Run, Scans
from vbjax.imaging.fmri.weights import describe
from vbjax.imaging.io.geometry import Region
from vbjax.imaging.io.maps import usable_only
from vbjax.imaging.report.figures import map_figure, panels
from vbjax.imaging.report.page import Section, status_section
from vbjax.linear.design import flat_basis
from vbjax.linear.glm.pooling import arma_correlation
from vbjax.linear.glm.result import GlmFit
from vbjax.plot.fits import design as plot_design

RUNS_SHOWN, VOXELS_WHITENED, LAGS = 3, 100, 10
METHODS = {
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
    "em": "expectation maximisation, under a weak prior on the coefficients",
    "vb": "variational Bayes under the Laplace approximation, with weak priors",
}
NOISES = {
    "white": "white",
    "ar1": "AR(1)",
    "arma11": "ARMA(1,1)",
    "components": "a mixture of given components",
}


def fmri_sections(
    region: Region,
    runs: Sequence[Run],
    designs: Sequence[Design],
    fits: Sequence[GlmFit],
    status: np.ndarray,
    hypotheses: dict[str, Hypothesis],
    findings: dict[str, Finding],
    settings: dict[str, Any],
) -> list[Section]:
    """All the sections."""
    sections = [_design(designs, hypotheses)]
    for name, finding in findings.items():
        i = next(iter(hypotheses[name].runs))
        top = peaks(finding, region, np.isfinite(finding.contrast.z))[:1]
        more = tuple(_fit_at(int(item), region, runs[i], designs[i], fits[i], i) for item in top)
        sections.append(
            contrast_section(f"Contrast {name}", finding, region, runs[0].in_percent, more)
        )
    if fits[0].converged.any():
        sections += [_noise(region, fits[0]), _whiteness(runs[0], designs[0], fits[0])]
    return [*sections, status_section(region, status), _methods(runs, fits[0], settings)]


def _design(designs: Sequence[Design], hypotheses: dict[str, Hypothesis]) -> Section:
    figure, axes = panels(min(len(designs), RUNS_SHOWN), height=4.5)
    figure.set_figwidth(max(7, figure.get_figwidth()))
    for number, (ax, design) in enumerate(zip(axes, designs, strict=False), 1):
        plot_design(design.matrix, design.names, ax=ax)
        ax.set(title=f"run {number} of {len(designs)}")
    rows = [["contrast", "test", "runs", "weights"]]
    for name, h in hypotheses.items():
        rows.append([name, h.kind, str(len(h.runs)), describe(h.weights)])
    return Section("Design", "Each column is centred and scaled for display.", [figure], rows)


def _fit_at(item: int, region: Region, run: Run, design: Design, fit: GlmFit, index: int) -> Any:
    y, beta, own = (
        Scans([run])[:, item : item + 1][:, 0],
        fit.mean["beta"][item],
        len(design.interest),
    )
    figure, (ax,) = panels(1, height=2.4)
    figure.set_figwidth(10.5)
    ax.plot(
        y - design.matrix[:, own:] @ beta[own:],
        color="0.5",
        linewidth=0.8,
        label="data less confounds",
    )
    ax.plot(design.matrix[:, :own] @ beta[:own], label="fit")
    ax.set(title=f"The fit at the peak {region.label(item)}, run {index + 1}", xlabel="scan")
    ax.set_ylabel("% signal change" if run.in_percent else "signal")
    ax.legend(loc="upper right", ncols=2)
    return figure


def _noise(region: Region, fit: GlmFit) -> Section:
    maps: dict[str, np.ndarray] = {}
    for suffix, noise in (("", fit.noise), (": SD", fit.noise_sd)):
        for name, values in (noise or {}).items():
            columns = usable_only(values, fit.converged).reshape(len(values), -1).T
            maps |= {
                f"{name}{f'[{i}]' * (values.ndim > 1)}{suffix}": column
                for i, column in enumerate(columns)
            }
    return Section("Noise", "The noise parameters of the first run.", [map_figure(region, maps)])


def _whiteness(run: Run, design: Design, fit: GlmFit) -> Section:
    usable, X, own = np.flatnonzero(fit.converged), design.matrix, fit._covariance
    items = usable[:: len(usable) // VOXELS_WHITENED + 1]
    lags, before, after = np.arange(1, min(LAGS, len(X) // 2) + 1), [], []

    def correlations(y: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Of the residuals, less what projecting out the design gives white noise."""
        U = flat_basis(X).columns
        r, dof = y - U @ (U.T @ y), len(y) - U.shape[1]
        return np.array([r[k:] @ r[:-k] / (r @ r) + np.sum(U[k:] * U[:-k]) / dof for k in lags])

    for y, parameters in zip(Scans([run])[:, items].T, own.parameters[items], strict=True):
        if own.components is None:
            cov = arma_correlation(len(X), *parameters[1:])
        else:
            cov = np.tensordot(parameters + 1e-9 * parameters.sum(), own.components, 1)
        white = multiply(whitener(cov, "The noise")[0], np.column_stack([y, X]))
        before.append(correlations(y, X))
        after.append(correlations(white[:, 0], white[:, 1:]))
    figure, (ax,) = panels(1)
    figure.set_figwidth(6)
    ax.axhline(0, color="0.7")
    for label, values in (("before whitening", before), ("after whitening", after)):
        ax.plot(lags, np.mean(values, 0), "o-", label=label)
    ax.set(xlabel="lag in scans", ylabel="autocorrelation")
    ax.legend()
    text = (
        f"The mean over {len(items)} series of the first run, corrected for the design. If the "
        "noise model fits, it is near zero after whitening."
    )
    return Section("Whiteness of the residuals", text, [figure])


def _methods(runs: Sequence[Run], fit: GlmFit, settings: dict[str, Any]) -> Section:
    where = "pooled over voxels" if fit.info["pooled"] else "at each voxel"
    sentences: list[Any] = [
        settings["smoothing"]
        and f"Images were smoothed with a Gaussian of {settings['smoothing']:g} mm FWHM.",
        runs[0].in_percent and "Each voxel's series was scaled to percent of its mean.",
        settings["hrf"] and f"Events were convolved with nilearn's {settings['hrf']!r} response.",
        settings["high_pass"] and f"Cosines up to {settings['high_pass']:g} Hz modelled drift.",
        "A general linear model was fitted with vbjax.",
        f"The noise was {NOISES[fit.info['noise']]}, estimated "
        f"{where} by {METHODS[fit.info['method']]} (Friston et al. 2007).",
        len(runs) > 1
        and f"The {len(runs)} runs had their own noise, and were weighted by their precision.",
        "Degrees of freedom follow Satterthwaite (1946).",
        f"Maps were thresholded at a false discovery rate of {FDR} (Benjamini and Hochberg 1995).",
        "Posterior probabilities use a prior estimated over voxels (Friston and Penny 2003).",
    ]
    return Section("Methods", " ".join(filter(None, sentences)))
