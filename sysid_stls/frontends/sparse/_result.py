"""The results of sparse total least squares."""

from dataclasses import dataclass, field

import numpy as np

from sysid_stls._checks import Array
from sysid_stls._frozen import FrozenResult
from sysid_stls.plotting._axes import Axes, one_axes

_MOST_LABELS = 8


@dataclass(frozen=True, eq=False, repr=False)
class SparsePath(FrozenResult):
    """Sparse solutions for a range of λ.

    Attributes
    ----------
    lams : ndarray, shape (k,)
    x : ndarray, shape (k, n) or (k, n, d)
    offset : ndarray, shape (k,) or (k, d)
    cost, converged, iterations : ndarray, shape (k,)
    message : tuple of str
        As in `SparseResult`, for each λ.
    """

    lams: Array
    x: Array
    cost: Array
    converged: Array
    message: tuple[str, ...]
    iterations: Array
    offset: Array = field(default_factory=lambda: np.zeros(0))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each coefficient against λ, and return the axes."""
        ax, order = one_axes(ax), np.argsort(self.lams)
        lams, (heights, label) = self.lams[order], _heights(self.x[order])
        sizes = np.abs(heights).sum(axis=0)
        ranked = np.argsort(-sizes)[: np.count_nonzero(sizes)]
        for rank, column in enumerate(ranked):
            if rank < _MOST_LABELS:
                ax.plot(lams, heights[:, column], ".-", ms=3, label=str(column), zorder=3)
            else:
                ax.plot(lams, heights[:, column], color="0.7", lw=0.7)
        ax.set(xlabel="λ", ylabel=label, xscale="log" if lams.min() > 0 else "linear")
        if len(ranked):
            ax.legend(title="column of A", ncols=2, fontsize="small")
        return ax

    def __str__(self) -> str:
        counts = self.x.reshape(*self.x.shape[:2], -1).any(axis=2).sum(axis=1)
        return (
            f"Sparse TLS path: {len(self.lams)} values of lam from {self.lams[0]:.4g} to "
            f"{self.lams[-1]:.4g}, with {counts[0]} to {counts[-1]} of {self.x.shape[1]} "
            "coefficients in use"
        )


@dataclass(frozen=True, eq=False, repr=False)
class SparseResult(FrozenResult):
    """A sparse solution of ``(A + E) x + offset = y + e``.

    Attributes
    ----------
    x : ndarray, shape (n,), or (n, d) if y is 2-D
    offset : float, or ndarray of shape (d,)
        0 unless one was fitted.
    support : ndarray of int
        The columns of A that are in use.
    E : ndarray, shape (m, n)
    e : ndarray, the shape of y
        The smallest corrections of A and y for this x.
    lam : float
        As given or chosen. With `l1_bound`, the bound's Lagrange multiplier.
    penalty_weights : ndarray, one for each column of A or each group
        Those of the last solve.
    misfit : float
        The weighted sum of squared corrections.
    cost : float
        What was minimised: the misfit plus the penalty. With `l1_bound` or `refit`, the misfit.
    history : ndarray, shape (iterations + 1,)
        The cost through the last descent, before any refit. It never rises.
    stationarity : float
        The cost's smallest subgradient before any refit, as a cosine; 0 at a stationary point.
    lower_bound : float or None
        With ``method="global"``, a cost that no x can beat.
    upper_bound, gap : float
        The cost, and its distance from `lower_bound` (None without one).
    nodes : int
        The boxes that ``method="global"`` examined.
    cv_lams, cv_errors : ndarray or None
        After cross-validation, each λ and its weighted squared error per held-out row.
    converged : bool
    message : str
    iterations : int
    """

    x: Array
    E: Array
    e: Array
    lam: float
    penalty_weights: Array
    misfit: float
    cost: float
    history: Array
    stationarity: float
    converged: bool
    message: str
    iterations: int
    lower_bound: float | None = None
    nodes: int = 0
    cv_lams: Array | None = None
    cv_errors: Array | None = None
    offset: Array | float = 0.0

    @property
    def support(self) -> Array:
        """The indices of the columns of A that are in use."""
        return np.flatnonzero(self.x.reshape(len(self.x), -1).any(axis=1))

    @property
    def upper_bound(self) -> float:
        """The cost, which the global minimum cannot exceed."""
        return self.cost

    @property
    def gap(self) -> float | None:
        """How far the cost may be above the global minimum, with ``method="global"``."""
        return None if self.lower_bound is None else self.cost - self.lower_bound

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the coefficients against their index, and return the axes."""
        ax, count, support = one_axes(ax), len(self.x), self.support
        heights, label = _heights(self.x[None])
        ax.axhline(0, color="0.5", lw=0.8)
        ax.vlines(support, 0, heights[0, support], color="C0")
        ax.plot(support, heights[0, support], "o", color="C0", ms=4)
        ax.set(xlabel="column of A", ylabel=label, xlim=(-0.02 * count - 0.5, 1.02 * count - 0.5))
        ax.set_title(f"{len(support)} of {count} coefficients, λ = {self.lam:.3g}")
        ax.locator_params(axis="x", integer=True)
        return ax

    def __str__(self) -> str:
        with np.printoptions(precision=6, threshold=40):
            return (
                f"Sparse TLS solution, {len(self.support)} of {len(self.x)} coefficients at "
                f"lam={self.lam:.4g}\ncost {self.cost:.8g} after {self.iterations} iterations "
                f"({self.message})\nsupport = {self.support}\nx[support] =\n{self.x[self.support]}"
            ) + f"\noffset = {np.array2string(np.asarray(self.offset))}" * bool(np.any(self.offset))


def _heights(solutions: Array) -> tuple[Array, str]:
    """Return one real number for each coefficient of each solution, and what it is."""
    if solutions.ndim == 3:
        return np.linalg.norm(solutions, axis=2), "norm of the row of x"
    return (np.abs(solutions), "|x|") if np.iscomplexobj(solutions) else (solutions, "x")
