"""The result of a `Model`: a Gaussian in the fitted coordinates, seen in the user's units."""

import dataclasses
from typing import Any

import jax
import numpy as np

from vbjax.core.arrays import namespace
from vbjax.core.layout import Layout, split
from vbjax.core.records import Info, record, shared, static
from vbjax.core.status import Status
from vbjax.engine.checks.importance import in_user_units
from vbjax.engine.problem import Args, Parts
from vbjax.errors import listing
from vbjax.nonlinear.likelihood import ModelNoise
from vbjax.nonlinear.problem import Assessment, ModelProblem
from vbjax.priors import transforms
from vbjax.priors.families import Coordinates
from vbjax.priors.transforms import Side, Transform
from vbjax.results.builder import outcome_fields
from vbjax.results.covariance import Covariance, root, spread
from vbjax.results.fit import Fit, as_single
from vbjax.results.outcome import Outcome
from vbjax.results.summary import entries


@record
class TransformedCovariance:
    """The covariance of transforms of a Gaussian with this `mean`, `sd` and `covariance`."""

    mean: dict[str, Any]
    sd: dict[str, Any]
    covariance: Covariance
    transforms: dict[str, Transform] = shared()
    hidden: str = static()

    def between(self, first: str, second: str) -> Any:
        matrix = self.covariance.between(first, second)
        rows, columns = self._side(first, matrix, (-1, 1)), self._side(second, matrix, (1, -1))
        return transforms.covariance(rows, columns, matrix)

    def _side(self, name: str, matrix: Any, axes: tuple[int, int]) -> Side:
        transform = jax.tree.map(lambda bound: bound.reshape(axes), self.transforms[name])
        mean, sd = (a[name].reshape(*matrix.shape[:-2], *axes) for a in (self.mean, self.sd))
        return transform, mean, sd**2


@record
class ModelFit(Fit):
    """A `Fit` whose `mean`, `sd` and `cov` are moments in the user's units.

    Attributes:
        accuracy, complexity: The expected log likelihood, and the divergence of the posterior
            from the prior. The free energy is their difference.
        unidentified: Where a prior is flat, the entries that the data do not determine.
    """

    accuracy: Any
    complexity: Any
    unidentified: dict[str, Any] | None
    _covariance: TransformedCovariance

    @property
    def unconstrained(self) -> Fit:
        """The Gaussian in the coordinates that were fitted, with the noise parameters."""
        fields: Any = {field.name: getattr(self, field.name) for field in dataclasses.fields(Fit)}
        for name in ("mean", "sd", "corrected_mean", "corrected_sd"):
            del fields[name]  # these are in the user's units
        inside = self._covariance
        names = [*self.info["parameters"], *[inside.hidden] * (inside.hidden in inside.mean)]
        fields |= {"info": Info(self.info, parameters=names), "_covariance": inside.covariance}
        return as_single(Fit(**fields, mean=inside.mean, sd=inside.sd))

    @property
    def median(self) -> dict[str, Any]:
        """The posterior medians."""
        return self._forward(self._covariance.mean)

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The central credible interval of each parameter, as (lower, upper)."""
        ends = self.unconstrained.interval(level)
        lower, upper = (
            self._forward({name: pair[i] for name, pair in ends.items()}) for i in (0, 1)
        )
        return {name: (lower[name], upper[name]) for name in self.mean}

    def sample(self, key: Any, n: int = 1) -> dict[str, Any]:
        """`n` draws of each parameter, on the axis after any batch axis. `key` may be a seed."""
        return self._forward(self.unconstrained.sample(key, n))

    def _forward(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self._covariance.transforms[name].forward(values[name]) for name in self.mean}

    def _notes(self) -> list[str]:
        flags = self.unidentified or {}
        names = [
            label for label, name, index in entries(self, flags, 1000) if np.any(flags[name][index])
        ]
        note = f"The data do not determine {listing(names)}. Give a proper prior, or remove them."
        return super()._notes() + [note] * bool(names)


@in_user_units.register
def _parameters(problem: ModelProblem, parts: Parts, args: Args) -> dict[str, Any]:
    params = {}
    for name, piece in problem.pieces(parts[-1]).items():
        prior = args.shared.priors[name]
        unconstrained = prior.unconstrained(piece, args.item.means.get(name, prior.mean))
        params[name] = prior.transform.forward(unconstrained)
    return params


def assemble(
    problem: ModelProblem,
    priors: dict[str, Coordinates],
    noise: ModelNoise,
    means: dict[str, Any],
    outcome: Outcome,
    assessment: Assessment,
    info: Info,
) -> ModelFit:
    """The fit from a solution whose batch axes, if any, come first."""
    solution, xp = outcome.solution, namespace(outcome)
    blocks = _blocks(priors, noise)
    layout = Layout(
        shapes=tuple(
            (name, prior.mean.shape) for block in blocks[::-1] for name, prior in block.items()
        ),
        blocks=tuple(tuple(block) for block in blocks),
        points=problem.points,
    )

    def unconstrained(flat: Any, means: dict[str, Any]) -> dict[str, Any]:
        ordered = {name: prior for block in blocks for name, prior in block.items()}
        pieces = dict(
            zip(ordered, split(flat, [prior.size for prior in ordered.values()]), strict=True)
        )
        return {
            k: ordered[k].unconstrained(pieces[k], means.get(k, ordered[k].mean))
            for k, _ in layout.shapes
        }

    gaussian, sd = spread(layout, full_covariances(priors, noise, outcome), outcome.sd)
    mean = unconstrained(solution.mean, means)
    sides = {name: (prior.transform, mean[name], sd[name] ** 2) for name, prior in priors.items()}
    fields = outcome_fields(outcome, lambda flat: unconstrained(flat, means))
    for field in ("corrected_mean", "corrected_sd"):
        if fields.get(field) is not None:
            fields[field] = {name: fields[field][name] for name in priors}  # JAX sorts the keys
    if assessment.occam is not None:
        fields["adjusted_free_energy"] = fields["free_energy"] + assessment.occam
    if problem.noise_size:
        fields |= _noise_fields(noise, mean[noise.name], sd[noise.name], assessment.weight_cov)
    elif noise.kind != "known":
        fixed = xp.broadcast_to(
            noise.hyperprior.mean, solution.status.shape + noise.hyperprior.mean.shape
        )
        fields |= _noise_fields(noise, fixed, 0 * fixed, None)

    unidentified = None
    if assessment.unidentified is not None:
        failed = (solution.status > Status.BOUNDARY.value)[..., None]
        flags = problem.pieces(assessment.unidentified & failed)
        flat = {name: prior for name, prior in priors.items() if prior.whitener is None}
        unidentified = {name: flags[name].reshape(mean[name].shape) for name in flat}
    return ModelFit(
        mean={name: xp.asarray(side[0].mean(*side[1:])) for name, side in sides.items()},
        sd={name: root(transforms.covariance(side, side, side[2])) for name, side in sides.items()},
        info=info,
        accuracy=fields["free_energy"] + assessment.complexity,
        complexity=assessment.complexity,
        unidentified=unidentified,
        _covariance=TransformedCovariance(
            mean=mean,
            sd=sd,
            covariance=gaussian,
            hidden=noise.name,
            transforms={name: prior.transform for name, prior in priors.items()},
        ),
        **fields,
    )


def full_covariances(
    priors: dict[str, Coordinates], noise: ModelNoise, outcome: Outcome
) -> list[Any]:
    """Each block's covariance with its fixed entries, or none if they were not kept."""
    return list(map(_embed, _blocks(priors, noise), outcome.solution.posterior.covariances))


def _blocks(priors: dict[str, Coordinates], noise: ModelNoise) -> list[dict[str, Coordinates]]:
    return [{noise.name: noise.hyperprior}] * bool(noise.hyperprior.size) + [priors]


def _embed(block: dict[str, Coordinates], covariance: Any) -> Any:
    """A covariance of the free entries as one of all the entries."""
    if all(prior.root is None for prior in block.values()):
        return covariance
    from scipy.linalg import block_diag

    roots = block_diag(*(np.eye(p.size) if p.root is None else p.root for p in block.values()))
    return roots @ covariance @ roots.T


def _noise_fields(noise: ModelNoise, u: Any, sd: Any, weight_cov: Any) -> dict[str, Any]:
    xp = namespace(u)
    weights, sd = (u, sd) if noise.linear else (xp.exp(u), xp.exp(u) * sd)
    if weight_cov is not None:
        sd = xp.sqrt(xp.diagonal(weight_cov, axis1=-2, axis2=-1)).reshape(u.shape)
    name, weights, sd = (
        ("variance", 1 / weights, sd / weights**2)
        if noise.kind == "white"
        else ("weights", weights, sd)
    )
    return {"noise": {name: xp.asarray(weights)}, "noise_sd": {name: xp.asarray(sd)}}
