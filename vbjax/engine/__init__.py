"""Variational Bayes under the Laplace approximation, for one fit. Start reading at `loop.py`.

The scheme is A4.13 of Friston et al. (2007). L is the energy, the log joint density. Block i of the
parameters, one of the paper's sets ϑⁱ, has the mean μⁱ, the covariance Σⁱ and the variational
energy I. A *point* is a block with Σ = 0. A *sweep* is one pass of "for all i", and an *attempt* is
one run of sweeps from one start. `parts` holds one flat vector for each block.

    line of A4.13                           function
    --------------------------------------  ----------------------------------------------------
    until convergence                       `solve._take_sweeps`, until `stopping.check_stop`
      for all i                             `loop.sweep`
        until convergence                   left out: one step a sweep has the same fixed point
          I_k  = L_k  + ½ Σⱼ tr(Σʲ L_jjk)   `variational_energy.variational_quadratic`: `gradient`
          I_kl = L_kl + ½ Σⱼ tr(Σʲ L_jjkl)  the same: minus its `precision`
          Δμⁱ = -I_ϑϑ⁻¹ I_ϑ                 `steps.newton.newton_step`, in `steps.climb.climb`
        Σⁱ = -L_ii⁻¹                        `loop.update_covariances`

The sums are over j ≠ i. Subscripts are derivatives: i and j by a whole block, k and l by entries of
block i, and ϑ by all of block i. A sweep updates the covariances before the means, since the first
steps need them. In the code a `precision` is minus a second derivative, so Newton's step is
precision⁻¹ gradient.

A fit with one block, or whose energy separates, does not call `variational_quadratic`.
`speedups.separable_energy` gives it the same I_k and I_kl at less cost, except that
`speedups.longer_noise_step` alters I_kl of a lone parameter before the last block.

The scheme:
    loop.py                      One sweep over the blocks.
    variational_energy.py        I, with its gradient and curvature.
    derivatives.py               Any function to second order, by autodiff.
    steps/                       The step rules (A4.12, A4.15, A4.16), and their trust region.
    free_energy.py               F (A4.8), and the posterior that a sweep reports.
    stopping.py                  The test for convergence, and the status that it gives.

What it works with:
    problem.py                   What the loop needs to know of a model.
    options.py                   The options of a fit, and their checks.
    state.py                     What the loop carries from sweep to sweep.

What makes it safe and fast, with the same fixed point:
    safeguards.py                Before the steps: how far each block may go, and which must wait.
    next_state.py                After the steps: go on, end the fit, or go back from a NaN.
    speedups/                    Cheaper derivatives, and fewer sweeps.

What runs it, from the outside in:
    single_fit.py                Run the stages for one fit. `vbjax.batch` does so for many.
    stages.py                    The sequence: warm start, several starts, the best, the checks.
    warm_start.py                Climb L with an Optax optimiser first.
    several_starts.py            Make further starts, and keep the best result.
    checks/                      How good the Gaussian is.
    point_covariance.py          The standard errors of a point block.
    solve.py                     Repeat the sweep from one start, in attempts, until the fit ends.
    attempts/                    When to run the loop again, as after a saddle or a kink.
    implicit_differentiation.py  The derivative of a fit with respect to its data.
"""
