"""The baseline: Algorithm 1 of the RHUIDR paper with HTV, step for step, in NumPy.

It departs from the print in one place: the table of step sizes has the largest singular value of the
abundances where the derivation has that of the library. The paper gives no starting point; all start at zero.
"""

import time
from dataclasses import dataclass

import numpy as np

from scene_unmix.evaluate.metrics import sre


@dataclass(frozen=True)
class Baseline:
    abundance: np.ndarray  # (y, x, endmember)
    stripe: np.ndarray  # (x, band), the mean of L down each column
    iterations: int
    seconds: float  # without the time spent on the trace
    trace: list[tuple[int, float, float]]  # iteration, seconds so far, SRE in dB; empty without a truth


def algorithm1(
    cube: np.ndarray,
    library: np.ndarray,
    *,
    lambda1: float,
    lambda2: float,
    epsilon: float,
    eta: float,
    lambda3: float = 1.0,
    truth: np.ndarray | None = None,
    tol: float = 1e-5,
    max_iterations: int = 50_000,
    trace_every: int = 10,
) -> Baseline:
    """Unmix `cube` (y, x, band) with `library` (endmember, band), in the cube's floating-point type.

    `truth` (y, x, endmember) is used for the trace alone.
    """
    start = time.perf_counter()
    v = np.ascontiguousarray(cube)
    e = library.astype(v.dtype)
    lambda1, lambda2, lambda3, epsilon, eta = map(float, (lambda1, lambda2, lambda3, epsilon, eta))
    gamma1, gamma2, gamma3, gamma4 = 1 / (9 + 9 * float(np.linalg.norm(e, 2)) ** 2), 1.0, 1 / 5, 1 / 3

    a = np.zeros((*v.shape[:2], len(e)), v.dtype)
    s, stripe, z4, z5 = (np.zeros_like(v) for _ in range(4))
    z1, z2, z3 = np.zeros_like(a), gradient(a), gradient(v * 0)
    trace = []
    for iteration in range(1, max_iterations + 1):
        descent = z1 + gradient_adjoint(z2) + times(gradient_adjoint(z3) + z4, e.T)
        a_next = np.maximum(a - gamma1 * descent, 0)
        s_next = project_l1(s - gamma2 * z4, eta)
        stripe_next = soft(stripe - gamma3 * (z4 + difference_adjoint(z5, 0)), gamma3 * lambda3)

        a_bar, stripe_bar = 2 * a_next - a, 2 * stripe_next - stripe
        image = times(a_bar, e)
        # By Moreau's identity, the dual step of a norm is a projection onto the ball of its dual norm.
        z1 = project_l2(z1 + gamma4 * a_bar, 1.0, "yxk,yxk->k")
        z2 = np.clip(z2 + gamma4 * gradient(a_bar), -lambda1, lambda1)
        z3 = project_l2(z3 + gamma4 * gradient(image), lambda2, "dyxb,dyxb->yx", np.s_[..., None])
        z4 += gamma4 * (image + 2 * s_next - s + stripe_bar - v)
        z4 *= 1 - gamma4 * epsilon / max(float(np.linalg.norm(z4)), gamma4 * epsilon)
        z5 += gamma4 * difference(stripe_bar, 0)

        # The first step from zero leaves the abundances at zero, which is not convergence.
        done = iteration > 1 and np.linalg.norm(a_next - a) <= tol * np.linalg.norm(a_next)
        a, s, stripe = a_next, s_next, stripe_next
        if truth is not None and (done or iteration % trace_every == 0 or iteration == max_iterations):
            paused = time.perf_counter()
            trace.append((iteration, paused - start, sre(truth, a)))
            start += time.perf_counter() - paused
        if done:
            break
    seconds = trace[-1][1] if trace else time.perf_counter() - start
    return Baseline(a, stripe.mean(0), iteration, seconds, trace)


def times(cube: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (cube.reshape(-1, len(matrix)) @ matrix).reshape(*cube.shape[:2], -1)


def difference(cube: np.ndarray, axis: int, out: np.ndarray | None = None) -> np.ndarray:
    """The forward difference, zero at the far edge."""
    out = np.zeros_like(cube) if out is None else out
    source = cube.swapaxes(0, axis)
    np.subtract(source[1:], source[:-1], out=out.swapaxes(0, axis)[:-1])
    return out


def difference_adjoint(dual: np.ndarray, axis: int) -> np.ndarray:
    """The adjoint of `difference`, for a dual that is zero at the far edge."""
    out = -dual
    out.swapaxes(0, axis)[1:] += dual.swapaxes(0, axis)[:-1]
    return out


def gradient(cube: np.ndarray) -> np.ndarray:
    out = np.zeros((2, *cube.shape), cube.dtype)
    for axis in (0, 1):
        difference(cube, axis, out[axis])
    return out


def gradient_adjoint(dual: np.ndarray) -> np.ndarray:
    return difference_adjoint(dual[0], 0) + difference_adjoint(dual[1], 1)


def soft(values: np.ndarray, threshold: float) -> np.ndarray:
    return values - np.clip(values, -threshold, threshold)


def project_l2(dual: np.ndarray, radius: float, groups: str, spread: object = ...) -> np.ndarray:
    """Shrink in place each group that the einsum `groups` sums over, to a 2-norm of at most `radius`."""
    if radius == 0:
        return dual * 0
    dual *= (radius / np.maximum(np.sqrt(np.einsum(groups, dual, dual)), radius))[spread]
    return dual


def project_l1(values: np.ndarray, radius: float) -> np.ndarray:
    """Project onto the 1-norm ball by Michelot's method, which needs no sort."""
    if radius == 0:
        return np.zeros_like(values)
    active = np.abs(values).ravel()
    while (threshold := (float(active.sum()) - radius) / active.size) > 0:
        above = active.compress(active > threshold)
        if above.size in (0, active.size):
            return soft(values, threshold)
        active = above
    return values
