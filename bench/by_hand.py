"""The fastest peer: Levenberg-Marquardt in Numba on all cores, with Jacobians written by hand.

It solves least squares with the noise given, and stops within 1e-5 posterior SDs, as vbjax does.
Each curve fills the last row of `rows` with its values, and the others with its derivatives.
"""

import numba
import numpy as np

from bench.curves import NOISE_SD, TIMES

VOXELS_A_TASK = 256
compiled = numba.njit(fastmath=True, error_model="numpy")


@compiled
def two_exponentials(p, times, rows):
    fast, slow = np.exp(p[1]), np.exp(p[3])
    for i, t in enumerate(times):
        first, second = np.exp(p[0] - fast * t), np.exp(p[2] - slow * t)
        rows[0, i], rows[1, i] = first, -fast * t * first
        rows[2, i], rows[3, i] = second, -slow * t * second
        rows[4, i] = first + second


@compiled
def damped_cosine(p, times, rows):
    rate = np.exp(p[1])
    for i, t in enumerate(times):
        envelope, phase = np.exp(p[0] - rate * t), p[2] * t + p[3]
        wave, slope = envelope * np.cos(phase), -envelope * np.sin(phase)
        rows[0, i], rows[1, i] = wave, -rate * t * wave
        rows[2, i], rows[3, i], rows[4, i] = t * slope, slope, 1.0
        rows[5, i] = wave + p[4]


@compiled
def stretched_exponential(p, times, rows):
    power = np.exp(p[2])
    for i, t in enumerate(times):
        log_decay = power * (p[1] + np.log(t))
        decay = np.exp(log_decay)
        value = np.exp(p[0] - decay)
        rows[0, i], rows[1, i] = value, -value * decay * power
        rows[2, i], rows[3, i] = -value * decay * log_decay, 1.0
        rows[4, i] = value + p[3]


@compiled
def sigmoid(p, times, rows):
    gain = np.exp(p[2])
    for i, t in enumerate(times):
        share = 1 / (1 + np.exp(-gain * (t - p[3])))
        slope = p[1] * share * (1 - share) * gain
        rows[0, i], rows[1, i] = 1.0, share
        rows[2, i], rows[3, i] = slope * (t - p[3]), -slope
        rows[4, i] = p[0] + p[1] * share


@compiled
def rational(p, times, rows):
    linear, square = np.exp(p[3]), np.exp(p[4])
    for i, t in enumerate(times):
        share = 1 / (1 + linear * t + square * t * t)
        value = (p[0] + p[1] * t + p[2] * t * t) * share
        rows[0, i], rows[1, i], rows[2, i] = share, t * share, t * t * share
        rows[3, i], rows[4, i] = -value * share * linear * t, -value * share * square * t * t
        rows[5, i] = value


@compiled
def three_peaks(p, times, rows):
    rows[9] = 0.0
    for k in (0, 3, 6):
        narrowness = np.exp(-p[k + 2])
        for i, t in enumerate(times):
            z = (t - p[k + 1]) * narrowness
            peak = np.exp(p[k] - z * z / 2)
            rows[k, i], rows[k + 1, i], rows[k + 2, i] = peak, peak * z * narrowness, peak * z * z
            rows[9, i] += peak


def solver(curve):
    """The function that takes the voxels of a `bench.curves.Curve` to their estimates."""
    evaluate, size = globals()[curve.function.__name__], len(curve.centre)

    @compiled
    def normal_equations(p, y, times, centre, rows, system):
        """Fill the lower triangle of [J e][J e]ᵀ with the prior. Its corner is the cost."""
        evaluate(p, times, rows)
        for i in range(len(y)):
            rows[size, i] = y[i] - rows[size, i]
        for a in range(size + 1):
            for b in range(a + 1):
                total = 0.0
                for i in range(len(y)):
                    total += rows[a, i] * rows[b, i]
                system[a, b] = total / NOISE_SD**2
        for a in range(size):
            system[a, a] += 1.0
            system[size, a] += centre[a] - p[a]
            system[size, size] += (centre[a] - p[a]) ** 2

    @compiled
    def solve(system, damping, root, step):
        """Fill in the damped step, and give its squared length in posterior SDs."""
        for a in range(size + 1):
            for b in range(min(a + 1, size)):
                rest = system[a, b] * (1 + damping) if a == b else system[a, b]
                for k in range(b):
                    rest -= root[a, k] * root[b, k]
                root[a, b] = np.sqrt(rest) if a == b else rest / root[b, b]
        length = 0.0
        for a in range(size - 1, -1, -1):
            rest = root[size, a]
            length += rest * rest
            for k in range(a + 1, size):
                rest -= root[k, a] * step[k]
            step[a] = rest / root[a, a]
        return length

    @numba.njit(fastmath=True, error_model="numpy", parallel=True)
    def fit(Y, times, centre):
        found = np.empty((len(Y), size))
        for task in numba.prange((len(Y) + VOXELS_A_TASK - 1) // VOXELS_A_TASK):
            rows = np.empty((size + 1, len(times)))
            here, there = np.empty((size + 1, size + 1)), np.empty((size + 1, size + 1))
            root, step, trial = np.empty((size + 1, size)), np.empty(size), np.empty(size)
            for voxel in range(task * VOXELS_A_TASK, min((task + 1) * VOXELS_A_TASK, len(Y))):
                p, damping = found[voxel], 1e-3
                for a in range(size):
                    p[a] = centre[a]
                normal_equations(p, Y[voxel], times, centre, rows, here)
                for _ in range(200):
                    if solve(here, damping, root, step) < 1e-10:
                        break
                    for a in range(size):
                        trial[a] = p[a] + step[a]
                    normal_equations(trial, Y[voxel], times, centre, rows, there)
                    if there[size, size] <= here[size, size] * (1 + 1e-14):
                        here, there, damping = there, here, damping / 10
                        for a in range(size):
                            p[a] = trial[a]
                    else:
                        damping = 10 * damping + 1e-6
        return found

    return lambda Y: fit(Y, TIMES, curve.centre.astype(float))
