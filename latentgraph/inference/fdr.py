"""Benjamini and Hochberg's (1995) q-values, which control the false discovery rate."""

import numpy as np


def q_values(p_values: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """The q-values among the hypotheses marked as ``tested``. The others get a q-value of 1."""
    result, places = np.ones(p_values.size), np.flatnonzero(tested)
    descending = places[np.argsort(-p_values.ravel()[places])]
    result[descending] = step_up(p_values.ravel()[descending], len(places), len(places))
    return result.reshape(p_values.shape)


def step_up(descending: np.ndarray, first_rank: int, n_tests: int) -> np.ndarray:
    """The running minimum of ``p * n_tests / rank``, over p-values in descending order.

    Unlike SciPy's ``false_discovery_control``, this can work on a part of the p-values, whose
    largest has ``first_rank``. A wide table has too many to hold them all.
    """
    ranks = first_rank - np.arange(len(descending))
    return np.minimum.accumulate(descending * (n_tests / ranks))
