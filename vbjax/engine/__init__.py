"""Variational Bayes under the Laplace approximation, for one fit. Start reading at `loop.py`.

The scheme is A4.13 of Friston et al. (2007). L is the energy, the log joint density. Block i of the
parameters has the mean μⁱ, the covariance Σⁱ and the variational energy I.

    line of A4.13                         function
    ------------------------------------  ------------------------------------------------------
    until convergence                     `solve._take_sweeps`, until `stopping.check_stop`
      for all i                           `loop.sweep`
        until convergence                 left out: one step in each sweep has the same fixed point
          I_k  = L_k  + ½ Σ tr(Σʲ L_jjk)  `variational_energy.variational_quadratic`, its gradient
          I_kl = L_kl + ½ Σ tr(Σʲ L_jjkl) `variational_energy.variational_quadratic`, its precision
          Δμⁱ = -I_ϑϑ⁻¹ I_ϑ               `steps.newton.newton_step`, in `steps.trust_region.climb`
        Σⁱ = -L_ii⁻¹                      `loop.update_covariances`

The sums are over j ≠ i. The paper misprints the line of I_k with second derivatives. A sweep
updates the covariances before the means, since the first steps need them. In the code a
`precision` is minus a second derivative, so Newton's step is precision⁻¹ gradient. Where the energy
allows it, `speedups.separable_energy` gives the same I_k and I_kl at less cost.

The scheme:
    loop.py                      One sweep over the blocks.
    variational_energy.py        I, with its gradient and curvature.
    derivatives.py               Any function to second order, by autodiff.
    steps/                       The step rules (A4.12, A4.15, A4.16), and their trust region.
    free_energy.py               F (A4.8), and the posterior that a sweep reports.
    stopping.py                  When the loop has finished, and with which status.

What it works with:
    problem.py                   What the loop needs to know of a model.
    options.py                   The options of a fit, and their checks.
    state.py                     What the loop carries from sweep to sweep.

What makes it safe and fast, with the same fixed point:
    safeguards.py                Before the steps: how far each block may go, and which must wait.
    next_state.py                After the steps: go on, or go back from a NaN.
    speedups/                    Cheaper derivatives, and fewer sweeps.

What runs it, from the outside in:
    single_fit.py                Run the stages for one fit. `vbjax.batch` does so for many.
    stages.py                    The sequence: warm start, several starts, the best, the checks.
    warm_start.py                Climb L with an Optax optimiser first.
    several_starts.py            Make further starts, and keep the best result.
    checks/                      How good the Gaussian is, and the standard errors of points.
    solve.py                     Repeat the sweep from one start, in attempts, until the fit ends.
    attempts/                    When to run the loop again, as after a saddle or a kink.
    implicit_differentiation.py  The derivative of a fit with respect to its data.
"""
