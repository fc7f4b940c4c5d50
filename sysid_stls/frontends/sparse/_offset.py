"""Whether a sparse problem that was solved without an offset needs one.

Many coefficients together can imitate a constant, and columns that have means of their own can
explain one, so neither the residual nor y settles it. They only screen. The test finds a support
with an offset, and compares the least-squares fits on that support with and without it. It does
not use the caller's λ, which the offset itself has misled if it was chosen from the data.
"""

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from sysid_stls._checks import Array
from sysid_stls._errors import DataWarning, warn
from sysid_stls.linalg._qr import EPS
from sysid_stls.sparse._problem import SparseProblem
from sysid_stls.sparse._tuning import refit

# Levels of the F-tests.
_SCREEN = 0.02
_LEVEL = 1e-3
# An offset that adds less than half to the misfit may be the mean of a few weak columns.
_MATERIAL = 1.5
_FEWEST_SPARE_ROWS = 5
_FEW = 4  # coefficients; more can imitate any constant
_MOST_COEFFICIENTS = 1000  # beyond which a refit would take far longer than the solve
# The values of λ, as shares of the one that gives x = 0, and how many may pass without a gain.
_LAMS = np.geomspace(0.7, 1e-4, 18)
_PATIENCE = 4


def may_need_offset(problem: SparseProblem, x: Array) -> bool:
    """Whether y or the residual has a mean that stands out."""
    rows = len(problem.A)
    if rows <= _FEWEST_SPARE_ROWS:
        return False
    for values in (problem.y, problem.y - problem.A @ x):
        values = values / (np.abs(values).max() or 1)
        without, cost = (
            float(np.linalg.norm(part)) ** 2 for part in (values, values - values.mean(axis=0))
        )
        if _chance(problem, without, cost, rows - 1) < _SCREEN:
            return True
    return False


def warn_if_offset_needed(plain: SparseProblem, shifted: SparseProblem, x: Array) -> None:
    """Warn if the problem `shifted`, which has an offset, explains the data clearly better."""
    support = _likeliest_support(shifted)
    if not _is_significant(plain, shifted, support):
        return
    # A few more columns, of those that the caller's x uses, may be what explains the constant.
    effects = np.abs(plain.inward((np.abs(plain.A.mean(axis=0)) * x.T).T)).sum(axis=1)
    others = np.argsort(-effects * ~support)[: np.count_nonzero(effects * ~support)]
    wider = support.copy()
    wider[others[: min(max(support.sum(), _FEW), _spare_rows(shifted, support) // 3)]] = True
    if not _is_significant(plain, shifted, wider):
        return
    # So may the strongest of them, if the Lasso has missed some.
    sizes = np.unique(np.geomspace(1, max(int(np.count_nonzero(effects)), 1), 12).round())
    ranks = np.argsort(np.argsort(-effects))
    if min(_criterion(plain, ranks < size) for size in sizes) < _criterion(shifted, support):
        return
    point = _least_squares(shifted, support)[0]
    offset = np.ravel(shifted.offset_at(point))
    # Noise in A shrinks a least-squares x, and the columns' means turn that into a false offset.
    shrinkage = np.abs(plain.A.mean(axis=0)) @ np.abs(shifted.outward(point))
    if (np.abs(offset) > shrinkage).any() or _outlasts_correction(plain, shifted, support):
        warn(
            f"y has an offset of about {offset[np.abs(offset).argmax()]:.3g} that A x does not "
            "explain, which makes false coefficients. Pass offset=True.",
            DataWarning,
        )


def _likeliest_support(problem: SparseProblem) -> Array:
    """Return the rows of x on the Lasso's path that have the least criterion."""
    x = problem.noise.zero()
    model = problem.noise.correct(x).quadratic(frozen=True)
    penalty = replace(problem.penalty, weights=problem.penalty.norms(model.norms[:, None]))
    penalty = replace(penalty, weights=np.where(penalty.weights > 0, penalty.weights, 1))
    supports, scores = [], []
    for lam in np.r_[0, penalty.largest_lam(model.pull) * _LAMS]:
        support = np.asarray((penalty.at(lam).step(model, x) if lam else x).any(axis=1))
        supports.append(support)
        scores.append(_criterion(problem, support))
        if np.isinf(scores[-1]):
            break
        best = int(np.argmin(scores))
        if len(scores) - best > _PATIENCE and support.sum() > 2 * supports[best].sum() + _PATIENCE:
            break
    return supports[int(np.argmin(scores))]


def _criterion(problem: SparseProblem, support: Array) -> float:
    """Return the extended BIC of J. Chen and Z. Chen, Biometrika 95 (2008), 759-771."""
    rows, columns = problem.A.shape
    size = problem.equations - _spare_rows(problem, support)
    if (
        size > min(rows // 2, problem.equations - _FEWEST_SPARE_ROWS)
        or support.sum() > _MOST_COEFFICIENTS
    ):
        return np.inf
    cost = _least_squares(problem, support)[1] + np.finfo(float).tiny
    each = np.log(rows) + 2 * np.log(columns)
    return float(rows * np.log(cost) + (size + problem.has_offset) * each)


def _least_squares(problem: SparseProblem, support: Array) -> tuple[Array, float]:
    """Return x on these rows with A taken as exact, and its weighted sum of squares."""
    x = problem.noise.zero()
    model = problem.noise.correct(x).quadratic(frozen=True)
    units = np.where(model.norms > 0, model.norms, 1)[support, None]
    design = model.design[:, support] / units.T
    pull = model.pull[support] / model.scales / units
    x[support] = np.linalg.lstsq(design.conj().T @ design, pull)[0] / units
    return x, problem.noise.prediction_error(x)


def _spare_rows(problem: SparseProblem, support: Array) -> int:
    return problem.equations - int(support.reshape(problem.A.shape[1], -1).any(axis=1).sum())


def _is_significant(plain: SparseProblem, shifted: SparseProblem, support: Array) -> bool:
    without, cost = (_least_squares(problem, support)[1] for problem in (plain, shifted))
    return _is_clear(plain, without, cost, _spare_rows(shifted, support))


def _outlasts_correction(plain: SparseProblem, shifted: SparseProblem, support: Array) -> bool:
    """Whether the offset is still significant when A is corrected too."""
    without, cost = (
        refit(p.noise, _least_squares(p, support)[0], nonnegative=False, max_iter=30).cost
        for p in (plain, shifted)
    )
    return _is_clear(plain, without, cost, _spare_rows(shifted, support))


def _is_clear(plain: SparseProblem, without: float, cost: float, spare: int) -> bool:
    cost = max(cost, EPS * plain.noise.prediction_error(plain.noise.zero()))
    is_material = spare >= _FEWEST_SPARE_ROWS and without > _MATERIAL * cost
    return is_material and _chance(plain, without, cost, spare) < _LEVEL


def _chance(problem: SparseProblem, without: float, cost: float, spare: int) -> float:
    """Return the probability that an offset lowers the cost this much by chance."""
    parts = problem.y[0].size * (1 + np.iscomplexobj(problem.y))
    ratio = max(without - cost, 0) * spare / max(cost, EPS * without, np.finfo(float).tiny)
    return float(fdtrc(parts, parts * spare, ratio))
