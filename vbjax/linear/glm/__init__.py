"""The general linear model at every voxel, each with its own estimate of the noise.

Start with `fit.fit_glm`. It hands each chunk of voxels to `kernel`, which takes `least_squares`,
reduces the residuals to the statistics of a kind of `linear.noise`, and calls one of the `solvers`.
`problem` has the energies for the loop, and `estimates` turns the loop's solution into results.
`pooling` fits one correlation to all voxels, and `result` and `covariance` give contrasts.
"""
