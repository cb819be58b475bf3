"""Turn JAX's refusals of a user's function into errors that say what to change."""

import re
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import jax

from vbjax.errors import EnergyError, InputError

# The first kind that matches is taken, so subclasses come before ConcretizationTypeError.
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

# What JAX lacks, by a word of its own message.
_MISSING_DERIVATIVES = {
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

# JAX has no classes for these errors, so they are known by their words.
_FLOAT_INDEX_PATTERN = "Indexer must have integer|indices must have an integer"
_SHAPE_PATTERN = "shape|dimension"
_DERIVATIVE_WORDS = ("differentia", "jvp", "vjp", "transpos", "gradient")


@contextmanager
def explaining_traces(role: str) -> Iterator[None]:
    """A context that turns JAX's refusal to trace a function into an `EnergyError`.

    The `role` is what the message calls the function. Other errors pass unchanged.
    """
    try:
        yield
    except tuple(_REMEDIES) as error:
        remedy = next(text for kind, text in _REMEDIES.items() if isinstance(error, kind))
        raise EnergyError(f"The {role}{_users_line(error)} {remedy}.") from error
    except (TypeError, ValueError) as error:
        said = _first_line(error)
        if re.search(_FLOAT_INDEX_PATTERN, said):
            raise EnergyError(
                f"The {role}{_users_line(error)} indexes with floats. Give the indices as "
                "integers, with none missing or masked, since those make them floats."
            ) from error
        # Our own errors are ValueErrors too, and explain themselves.
        if isinstance(error, InputError) or not re.search(_SHAPE_PATTERN, said):
            raise
        raise EnergyError(
            f"The {role}{_users_line(error)} combines arrays whose shapes do not agree. Check "
            f"their lengths, and that data for fit_batch have the voxels first. JAX said: {said}"
        ) from error


@contextmanager
def explaining_derivatives() -> Iterator[None]:
    """A context that turns JAX's refusal to differentiate a function into an `EnergyError`."""
    try:
        yield
    except (TypeError, ValueError, NotImplementedError) as error:
        said = _first_line(error).lower()
        is_about_derivatives = any(word in said for word in _DERIVATIVE_WORDS)
        if isinstance(error, InputError) or not is_about_derivatives:
            raise
        raise no_derivative([error]) from error


def no_derivative(
    refusals: Sequence[Exception], order: int | None = None, uses_diffrax: bool = False
) -> EnergyError:
    """The error for a derivative that JAX has refused, with the remedy for its cause.

    Args:
        refusals: What JAX raised, for each mode that was tried.
        order: The order of the derivative, if that is known.
        uses_diffrax: Whether the function calls Diffrax's solver.
    """
    # Both modes may have been refused in the same words.
    distinct_lines = dict.fromkeys(map(_first_line, refusals))
    said = " ".join(distinct_lines)
    what = "the model" if order is None else f"the model to order {order}"
    remedy = _derivative_remedy(said, uses_diffrax)
    return EnergyError(
        f"JAX cannot differentiate {what}. {remedy} An energy needs "
        f"two derivatives for one block and four for several, and a Model one. JAX said: {said}"
    )


def _derivative_remedy(said: str, uses_diffrax: bool) -> str:
    """What the user can change, judged by what JAX `said`."""
    for word, missing in _MISSING_DERIVATIVES.items():
        if re.search(word, said, re.IGNORECASE):
            return f"It has {missing}. {_SPECIAL_REMEDY}"
    if "callback" in said.lower():
        return "Replace callbacks by jax.numpy, or give them derivatives with jax.custom_jvp."
    no_rule = re.search(r"rule for '(?P<primitive>\w+)' not implemented", said)
    if no_rule:
        return f"It has no derivative of {no_rule['primitive']}. {_SPECIAL_REMEDY}"
    if uses_diffrax:
        return (
            "Give diffeqsolve adjoint=diffrax.ForwardMode(), or adjoint=diffrax.DirectAdjoint(): "
            "both have derivatives of every order."
        )
    return (
        "Replace while_loop by fixed steps in jax.lax.scan, and custom_vjp by custom_jvp, also "
        "within rules for derivatives."
    )


def _first_line(error: Exception) -> str:
    first, _, _ = str(error).partition("\n")
    return first


def _users_line(error: Exception) -> str:
    """The user's innermost file and line, in brackets after a space. It is empty if none is."""
    our_folder = str(Path(__file__).parent.parent)
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        # Installed libraries are in site-packages, or in dist-packages on Debian.
        is_library = frame.filename.startswith(our_folder) or "-packages" in frame.filename
        if not is_library and not frame.filename.endswith("contextlib.py"):
            return f" ({Path(frame.filename).name}, line {frame.lineno})"
    return ""
