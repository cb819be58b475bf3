"""The sections of the report of `vbjax glm`."""

import numpy as np
from jaxtyping import Float, Int
from matplotlib.figure import Figure

from vbjax.core.matrices import multiply, whitener
from vbjax.imaging.fmri.analysis import Analysis
from vbjax.imaging.fmri.contrast_report import FALSE_DISCOVERY_RATE, contrast_section, find_peaks
from vbjax.imaging.fmri.design import Design
from vbjax.imaging.fmri.preparation import Run
from vbjax.imaging.fmri.weights import describe_weights
from vbjax.imaging.io.geometry import Region
from vbjax.imaging.io.maps import usable_only
from vbjax.imaging.report.figures import map_figure, panels
from vbjax.imaging.report.page import Section, status_section
from vbjax.linear.design import flat_basis
from vbjax.linear.glm.result import GlmFit
from vbjax.linear.noise.kinds import KINDS
from vbjax.plot.fits import design as plot_design

MOST_DESIGNS_SHOWN = 3
MOST_LAGS = 10
MOST_VOXELS_WHITENED = 100
"""Each voxel's noise is factorised as a matrix of scans by scans, so only a sample is whitened."""

_METHOD_PHRASES = {
    "reml": "restricted maximum likelihood",
    "ml": "maximum likelihood",
    "em": "expectation maximisation, under a weak prior on the coefficients",
    "vb": "variational Bayes under the Laplace approximation, with weak priors",
}


def first_level_sections(analysis: Analysis) -> list[Section]:
    """Return the sections on the design, each contrast, the noise, the status and the methods."""
    region = analysis.region
    sections = [_design_section(analysis)]
    for name, finding in analysis.findings.items():
        first_run = min(analysis.hypotheses[name].run_weights)
        # The fit is shown at the highest peak, whether or not that passes the threshold.
        peaks = find_peaks(finding.contrast, region, np.isfinite(finding.contrast.z))
        figures = [_fit_figure(analysis, first_run, int(peaks[0]))] if peaks.size else []
        title = f"Contrast {name}"
        sections.append(contrast_section(title, finding, region, analysis.in_percent, figures))
    first_fit = analysis.fits[0]
    if first_fit.converged.any():
        sections.append(_noise_section(region, first_fit))
        sections.append(_whiteness_section(analysis.runs[0], analysis.designs[0], first_fit))
    sections.append(status_section(region, analysis.status))
    sections.append(_methods_section(analysis))
    return sections


def _design_section(analysis: Analysis) -> Section:
    """Show the designs of the first runs, and the weights of each contrast."""
    shown = analysis.designs[:MOST_DESIGNS_SHOWN]
    figure, axes = panels(len(shown), height=4.5)
    figure.set_figwidth(max(7, figure.get_figwidth()))
    for number, (ax, design) in enumerate(zip(axes, shown, strict=True), 1):
        plot_design(design.matrix, design.names, ax=ax)
        ax.set(title=f"run {number} of {len(analysis.designs)}")
    table = [["contrast", "test", "runs", "weights"]]
    for name, hypothesis in analysis.hypotheses.items():
        run_count = str(len(hypothesis.run_weights))
        table.append([name, hypothesis.kind, run_count, describe_weights(hypothesis.weights)])
    return Section("Design", "Each column is centred and scaled for display.", [figure], table)


def _fit_figure(analysis: Analysis, run: int, voxel: int) -> Figure:
    """Draw one voxel's series in one run, less its fitted nuisance, and its fitted response."""
    y = analysis.runs[run].read(slice(voxel, voxel + 1)).ravel()
    beta = analysis.fits[run].mean["beta"][voxel]
    design = analysis.designs[run]
    X = design.matrix
    interest = slice(None, len(design.interest))
    nuisance = slice(len(design.interest), None)
    adjusted = y - X[:, nuisance] @ beta[nuisance]
    response = X[:, interest] @ beta[interest]

    figure, (ax,) = panels(1, height=2.4)
    figure.set_figwidth(10.5)
    ax.plot(adjusted, color="0.5", linewidth=0.8, label="data less confounds")
    ax.plot(response, label="fit")
    ax.set_title(f"The fit at the peak {analysis.region.label(voxel)}, run {run + 1}")
    ax.set_xlabel("scan")
    ax.set_ylabel("% signal change" if analysis.in_percent else "signal")
    ax.legend(loc="upper right", ncols=2)
    return figure


def _noise_section(region: Region, fit: GlmFit) -> Section:
    """Show a map of each noise parameter, and of its SD."""
    maps = {}
    for suffix, parameters in (("", fit.noise), (": SD", fit.noise_sd)):
        for name, values in (parameters or {}).items():
            usable = usable_only(values, fit.converged)
            if usable.ndim == 1:
                maps[f"{name}{suffix}"] = usable
                continue
            # The weights of given components are one parameter, with an entry for each component.
            for entry, column in enumerate(usable.T):
                maps[f"{name}[{entry}]{suffix}"] = column
    return Section("Noise", "The noise parameters of the first run.", [map_figure(region, maps)])


def _whiteness_section(run: Run, design: Design, fit: GlmFit) -> Section:
    """Show the autocorrelation of the residuals, before and after whitening by the fitted noise."""
    X = design.matrix
    usable = np.flatnonzero(fit.converged)
    voxels = usable[:: len(usable) // MOST_VOXELS_WHITENED + 1]
    lags = np.arange(1, min(MOST_LAGS, len(X) // 2) + 1)
    before = []
    after = []
    for voxel, y in zip(voxels, run.read(voxels).T, strict=True):
        whitening, _ = whitener(_noise_covariance(fit, voxel, len(X)), "The noise")
        whitened = multiply(whitening, np.column_stack([y, X]))
        white_y = whitened[:, 0]
        white_X = whitened[:, 1:]
        before.append(_residual_autocorrelation(y, X, lags))
        after.append(_residual_autocorrelation(white_y, white_X, lags))

    figure, (ax,) = panels(1)
    figure.set_figwidth(6)
    ax.axhline(0, color="0.7")
    ax.plot(lags, np.mean(before, axis=0), "o-", label="before whitening")
    ax.plot(lags, np.mean(after, axis=0), "o-", label="after whitening")
    ax.set(xlabel="lag in scans", ylabel="autocorrelation")
    ax.legend()
    text = (
        f"The mean over {len(voxels)} series of the first run, corrected for the design. If the "
        "noise model fits, it is near zero after whitening."
    )
    return Section("Whiteness of the residuals", text, [figure])


def _noise_covariance(fit: GlmFit, voxel: int, scans: int) -> Float[np.ndarray, "..."]:
    """Return the fitted covariance of one voxel's noise up to scale, as a matrix or a diagonal."""
    parameters = fit._covariance.parameters[voxel]
    components = fit._covariance.components
    if components is None:
        return KINDS[fit._covariance.kind].load().correlation(parameters, scans)
    # A weight of zero could make the sum singular, so each is raised a little.
    weights = parameters + 1e-9 * parameters.sum()
    return np.tensordot(weights, components, 1)


def _residual_autocorrelation(
    y: Float[np.ndarray, " scans"],
    X: Float[np.ndarray, "scans columns"],
    lags: Int[np.ndarray, " lags"],
) -> Float[np.ndarray, " lags"]:
    """Return the autocorrelation of the residuals, less what white noise would have."""
    U = flat_basis(X).columns
    scans, rank = U.shape
    residuals = y - U @ (U.T @ y)
    correlations = []
    for lag in lags:
        observed = residuals[lag:] @ residuals[:-lag] / (residuals @ residuals)
        # Even the residuals of white noise are correlated, since their covariance is I - U Uᵀ.
        of_white_noise = -np.sum(U[lag:] * U[:-lag]) / (scans - rank)
        correlations.append(observed - of_white_noise)
    return np.array(correlations)


def _methods_section(analysis: Analysis) -> Section:
    """State what was done, in sentences that can go into a paper."""
    processing = analysis.processing
    sentences = []
    if processing.smoothing:
        sentences.append(
            f"Images were smoothed with a Gaussian of {processing.smoothing:g} mm FWHM."
        )
    if analysis.in_percent:
        sentences.append("Each voxel's series was scaled to percent of its mean.")
    if processing.hrf:
        sentences.append(f"Events were convolved with nilearn's {processing.hrf!r} response.")
    if processing.high_pass:
        sentences.append(f"Cosines up to {processing.high_pass:g} Hz modelled drift.")

    info = analysis.fits[0].info
    noise = KINDS[info["noise"]].label
    where = "pooled over voxels" if info["pooled"] else "at each voxel"
    method = _METHOD_PHRASES[info["method"]]
    sentences += [
        "A general linear model was fitted with vbjax.",
        f"The noise was {noise}, estimated {where} by {method} (Friston et al. 2007).",
    ]
    run_count = len(analysis.runs)
    if run_count > 1:
        sentences.append(
            f"The {run_count} runs had their own noise, and were weighted by their precision."
        )
    sentences += [
        "Degrees of freedom follow Satterthwaite (1946).",
        f"Maps were thresholded at a false discovery rate of {FALSE_DISCOVERY_RATE} "
        "(Benjamini and Hochberg 1995).",
        "Posterior probabilities use a prior estimated over voxels (Friston and Penny 2003).",
    ]
    return Section("Methods", " ".join(sentences))
