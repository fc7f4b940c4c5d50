"""Finite-element models for the benchmark and the tests of model reduction."""

import numpy as np
import scipy.sparse


def plate(side, flow=0.0, inputs=2, outputs=2):
    """Return A, B, C and E of heat in a unit square with side² bilinear nodes, and cold edges.

    `flow` is the speed of convection. Heaters and thermometers are patches along two lines.
    """
    h = 1 / (side + 1)
    mass, stiffness, drift = (
        scipy.sparse.diags_array(stencil, offsets=[-1, 0, 1], shape=(side, side))
        for stencil in ([h / 6, 4 * h / 6, h / 6], [-1 / h, 2 / h, -1 / h], [-0.5, 0.0, 0.5])
    )
    kron = scipy.sparse.kron
    E = kron(mass, mass).tocsc()
    A = -kron(stiffness + flow * drift, mass) - kron(mass, stiffness + flow / 2 * drift)
    x = h * np.arange(1, side + 1)

    def patches(along, count):
        centres = (np.arange(count) + 0.6) / (count + 0.5)
        shapes = [np.kron(abs(x - along) < 0.1, abs(x - centre) < 0.1) for centre in centres]
        return E @ np.column_stack(shapes).astype(float)

    return A.tocsc(), patches(0.3, inputs), 25 * patches(0.6, outputs).T, E


def cantilever(cells, *, clamped=True):
    """Return M, K and the tip's force of a steel beam of 1 m, with cubic elements."""
    h = 1 / cells
    units = np.outer([1, h, 1, h], [1, h, 1, h])
    k = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    m = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    nodes = 2 * np.arange(cells)[:, None] + np.arange(4)
    places = np.repeat(nodes, 4, axis=1).ravel(), np.tile(nodes, 4).ravel()
    free = slice(2 * clamped, None)
    M, K = (
        scipy.sparse.csc_array((np.tile(element.ravel(), cells), places))[free, free]
        for element in (0.785 * h / 420 * units * m, 210 / h**3 * units * k)
    )
    force = np.zeros((M.shape[0], 1))
    force[-2] = 1
    return M, K, force


def explicit_cantilever(cells):
    """Return dense A, B and C from the tip's force to its deflection, with damping 1e-4 K."""
    M, K, force = cantilever(cells)
    S, b = np.hsplit(np.linalg.solve(M.toarray(), np.hstack([K.toarray(), force])), [-1])
    A = np.block([[0 * S, np.eye(len(S))], [-S, -1e-4 * S]])
    return A, np.vstack([0 * b, b]), np.hstack([force.T, 0 * force.T])


FIRST_MODE = 1.875104068711961**2 * (210 / 0.785) ** 0.5  # Euler and Bernoulli's, in rad/s
