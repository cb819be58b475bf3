"""Turn JAX's refusals of a user's function into errors that say what to change."""

import re
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import jax

from vbjax.errors import EnergyError, InputError

_REMEDIES: dict[type[Exception], str] = {
    jax.errors.TracerArrayConversionError: (
        "passes a traced value to NumPy or SciPy. Use jax.numpy and jax.scipy in their place "
        "(jnp.exp for np.exp), and jnp.asarray on a NumPy array before indexing it with data"
    ),
    jax.errors.TracerBoolConversionError: (
        "branches on a traced value. Use jnp.where, jnp.maximum or jnp.minimum in place of if, "
        "max or min"
    ),
    jax.errors.NonConcreteBooleanIndexError: (
        "selects entries with a mask of traced values. Use jnp.where(mask, value, 0) and sum"
    ),
    jax.errors.TracerIntegerConversionError: (
        "needs a traced value as a Python integer. Take counts from .shape, or pass a Python int"
    ),
    jax.errors.ConcretizationTypeError: (
        "needs a traced value as a Python number. Use jax.numpy in place of math, float() and int()"
    ),
}

_SPECIAL_FUNCTIONS = {
    "igamma": (
        "no second derivative of gammainc or gammaincc by the shape, and so none of the gamma, "
        "chi2 and Poisson cdf and sf"
    ),
    "betainc": "no derivative of betainc by a or b, and so none of the beta cdf and sf",
    "zeta": "no derivative of zeta by this argument",
    "polygamma": "no derivative of polygamma by its order",
}
_SPECIAL_REMEDY = (
    "Hold that argument fixed, compute the function by quadrature or a series in jax.numpy, or "
    "give it derivatives with jax.custom_jvp."
)


@contextmanager
def explaining_traces(role: str) -> Iterator[None]:
    """Around the tracing of the function that has this `role`."""
    try:
        yield
    except tuple(_REMEDIES) as error:
        remedy = next(text for kind, text in _REMEDIES.items() if isinstance(error, kind))
        raise EnergyError(f"The {role}{_users_line(error)} {remedy}.") from error
    except (TypeError, ValueError) as error:
        said = _first_line(error)
        if re.search("Indexer must have integer|indices must have an integer", said):
            raise EnergyError(
                f"The {role}{_users_line(error)} indexes with floats. Give the indices as "
                "integers, with none missing or masked, since those make them floats."
            ) from error
        if isinstance(error, InputError) or not re.search("shape|dimension", said):
            raise
        raise EnergyError(
            f"The {role}{_users_line(error)} combines arrays whose shapes do not agree. Check "
            f"their lengths, and that data for fit_batch have the voxels first. JAX said: {said}"
        ) from error


@contextmanager
def explaining_derivatives() -> Iterator[None]:
    """Around whatever differentiates it."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        said = _first_line(error).lower()
        words = ("differentia", "jvp", "vjp", "transpos", "gradient")
        if isinstance(error, InputError) or not any(word in said for word in words):
            raise
        raise no_derivative([error]) from error


def no_derivative(
    refusals: Sequence[Exception], order: int | None = None, diffrax: bool = False
) -> EnergyError:
    """The error for a derivative that JAX has refused, with the remedy for its cause."""
    said = " ".join(dict.fromkeys(map(_first_line, refusals)))
    what = "the model" if order is None else f"the model to order {order}"
    return EnergyError(
        f"JAX cannot differentiate {what}. {_derivative_remedy(said, diffrax)} An energy needs "
        f"two derivatives for one block and four for several, and a Model one. JAX said: {said}"
    )


def _derivative_remedy(said: str, diffrax: bool) -> str:
    for sign, lack in _SPECIAL_FUNCTIONS.items():
        if re.search(sign, said, re.IGNORECASE):
            return f"It has {lack}. {_SPECIAL_REMEDY}"
    if "callback" in said.lower():
        return "Replace callbacks by jax.numpy, or give them derivatives with jax.custom_jvp."
    if named := re.search(r"rule for '(\w+)' not implemented", said):
        return f"It has no derivative of {named[1]}. {_SPECIAL_REMEDY}"
    if diffrax:
        return (
            "Give diffeqsolve adjoint=diffrax.ForwardMode(), or adjoint=diffrax.DirectAdjoint(): "
            "both have derivatives of every order."
        )
    return (
        "Replace while_loop by fixed steps in jax.lax.scan, and custom_vjp by custom_jvp, also "
        "within rules for derivatives."
    )


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]


def _users_line(error: Exception) -> str:
    ours = str(Path(__file__).parents[1])
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        library = frame.filename.startswith(ours) or "-packages" in frame.filename
        if not library and not frame.filename.endswith("contextlib.py"):
            return f" ({Path(frame.filename).name}, line {frame.lineno})"
    return ""
