"""Build the programs that find indices out of range.

JAX clamps or drops such an index, where NumPy would raise. A check is the user's function, watched
by `index_watcher` and then cut down to the part that computes the indices.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jax.typing import ArrayLike
from jaxtyping import Int

from vbjax.tracing.equations import equations, flat_program, run_program
from vbjax.tracing.index_sites import Sites
from vbjax.tracing.index_watcher import IN_RANGE, IndexWatcher
from vbjax.tracing.trace import Traced


class IndexCheck:
    """A program that computes only the indices at some sites, and gives a finding for each.

    Attributes:
        sites: The sites that it checks.
        needs: For each constant, parameter and array of the function, whether the check reads it.
    """

    def __init__(self, all_findings: core.ClosedJaxpr, all_sites: Sites, sites: Sites) -> None:
        """Cut the check of `sites` from a program that gives a finding for each of `all_sites`."""
        self.sites = sites
        is_wanted = [site in sites for site in all_sites]
        jaxpr, self.needs = dce_jaxpr(all_findings.jaxpr, is_wanted)
        program = core.ClosedJaxpr(jaxpr, all_findings.consts)
        # This must stay a lambda, since the name of a jitted function can enter a trace's digest.
        self._run = jax.jit(lambda *needed: jnp.stack(run_program(program, needed)))

    def __call__(self, arguments: Sequence[ArrayLike]) -> Int[Array, "sites 2"]:
        """The finding at each site, from the constants, parameters and arrays of the function."""
        return self._run(*compress(arguments, self.needs))


class IndexChecks(NamedTuple):
    """The checks of a function's sites. A check that would have no site is None.

    Attributes:
        fixed: Checks the indices that never change, and so need checking only once.
        varying: Checks the indices that depend on an argument that varies.
    """

    fixed: IndexCheck | None
    varying: IndexCheck | None


@lru_cache(maxsize=32)
def split_checks(function: Traced, sites: Sites, varying: tuple[bool, ...]) -> IndexChecks:
    """The check of the sites that depend on none of the `varying` arguments, and of the others."""
    all_findings = _trace_findings(function, sites)

    def check_of(chosen: Sites) -> IndexCheck | None:
        return IndexCheck(all_findings, sites, chosen) if chosen else None

    def any_varies(chosen: Sites) -> bool:
        needs = IndexCheck(all_findings, sites, chosen).needs
        return any(needed and varies for needed, varies in zip(needs, varying, strict=True))

    varying_sites: Sites = ()
    # One look at all sites together spares a look at each, if none varies.
    if any_varies(sites):
        varying_sites = tuple(site for site in sites if any_varies((site,)))
    fixed_sites = tuple(site for site in sites if site not in varying_sites)
    return IndexChecks(fixed=check_of(fixed_sites), varying=check_of(varying_sites))


def _trace_findings(function: Traced, sites: Sites) -> core.ClosedJaxpr:
    """The program from the function's constants and inputs to a finding for each site."""
    program = flat_program(function.jaxpr)
    listed = list(equations(program.jaxpr))
    watcher = IndexWatcher({id(listed[site]): site for site in sites})

    def findings_in_order(*arguments: Array) -> list[Array]:
        findings = watcher.run(program, arguments).findings
        # A site that the watcher cannot reach counts as in range.
        return [jnp.asarray(findings.get(site, IN_RANGE)) for site in sites]

    return jax.make_jaxpr(findings_in_order)(*program.in_avals)
