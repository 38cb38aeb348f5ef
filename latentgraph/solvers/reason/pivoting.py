"""A small lasso with an ill-conditioned Hessian, on which coordinate descent would crawl."""

import numpy as np

#: Exchanging all the wrong signs at once can cycle. After this many exchanges without progress
#: they are exchanged one at a time, which cannot.
_BLOCK_PATIENCE = 3
#: Ordinary problems take 1 to 20 exchanges.
_MAX_EXCHANGES = 100


def lasso_by_pivoting(
    inverse_hessian: np.ndarray, start: np.ndarray, gradient: np.ndarray, penalty: np.ndarray
) -> np.ndarray:
    """Minimise ``gradient @ d + d @ H @ d / 2 + sum(penalty * |start + d|)``; return ``start + d``.

    This is block principal pivoting (Judice and Pires, 1994): guess each coefficient's sign, solve
    the optimality conditions for those signs, and exchange the ones that turn out wrong. If the
    exchanges run out, the result is that of the best guess.
    """
    signs = np.sign(np.where(start != 0, start, -gradient * (np.abs(gradient) > penalty)))
    best, fewest_wrong, patience = start, len(start) + 1, _BLOCK_PATIENCE
    for _ in range(_MAX_EXCHANGES):
        zeros = np.flatnonzero(signs == 0)
        subgradient = np.where(signs == 0, -gradient, penalty * signs)
        solution = start - inverse_hessian @ (gradient + subgradient)
        # The subgradient of the zeros is whatever holds them at zero.
        correction = np.linalg.solve(inverse_hessian[np.ix_(zeros, zeros)], solution[zeros])
        subgradient[zeros] += correction
        solution -= correction @ inverse_hessian[zeros]
        solution[zeros] = 0.0
        flipped = (solution * signs < 0) & (penalty > 0)
        wrong = np.flatnonzero(np.where(signs == 0, np.abs(subgradient) > penalty, flipped))
        if len(wrong) < fewest_wrong:
            best, fewest_wrong, patience = solution, len(wrong), _BLOCK_PATIENCE
        else:
            patience -= 1
        if not len(wrong):
            break
        wrong = wrong if patience >= 0 else wrong[-1:]
        signs[wrong] = np.where(signs[wrong] == 0, np.sign(subgradient[wrong]), 0)
    return best
