"""Find batches with no label: levels that jump now and then, and stay put in between."""

import numpy as np
from scipy import fft

from latentgraph.diagnostics.finding import Finding, columns_named
from latentgraph.diagnostics.sample import Sample
from latentgraph.preprocessing.change_points import batch_numbers, jump_penalty, whitened
from latentgraph.preprocessing.levels import batch_means
from latentgraph.preprocessing.settings import Settings

#: The batches must explain this share of the variance of two columns, beyond chance.
_LEAST_EXPLAINED = 0.04
#: The smooth rival has this many terms for each jump, which has both a size and a place.
_TERMS_PER_JUMP = 2


def level_shifts(sample: Sample, settings: Settings) -> tuple[list[Finding], Sample]:
    """Advise ``trend="steps"`` if the means jump. The sample comes back without the jumps.

    A staircase can follow any trend, slow cycle or autocorrelated series. So it must also fit
    better than a smooth curve of as many parameters.
    """
    if settings.trend or not (white := whitened(sample.columns.T)).size:
        return [], sample
    batches = batch_numbers(white)
    if not batches[-1] or not _beats_smooth_curve(white, batches):
        return [], sample
    explained = _explained_squares(sample.winsorised.T, batches) - batches[-1]
    if (is_shifted := explained > _LEAST_EXPLAINED * sample.counts).sum() < 2:
        return [], sample
    finding = Finding(
        "steps",
        f"The means of {columns_named(sample.named(is_shifted))} jump now and then, as between "
        "batches, which joins them by edges.",
        'For the graph within batches, set trend="steps" (--trend steps), or name the batches '
        "with covariates (--covariates).",
        sample.named(is_shifted),
        {"trend": "steps"},
    )
    levels = batch_means(sample.columns.T, batches, robust=True)[batches]
    return [finding], sample.with_values(sample.columns - (levels - levels.mean(axis=0)).T)


def _explained_squares(centred: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """Return each column's sum of squares between the batches."""
    return np.bincount(batches) @ batch_means(centred, batches, robust=False) ** 2


def _beats_smooth_curve(white: np.ndarray, batches: np.ndarray) -> bool:
    """Say whether the batches explain more than the slowest cosines do, or the strongest ones.

    The slowest are nearly the best basis for any autocorrelated series, and the strongest for a
    cycle. Each fit is charged the squares that it would explain in noise.
    """
    (n, p), n_jumps = white.shape, batches[-1]
    power, penalty = (fft.dct(white, norm="ortho", axis=0)[1:] ** 2).sum(axis=1), jump_penalty(n, p)
    slowest = (power[: _TERMS_PER_JUMP * n_jumps] - p).sum()
    strongest = np.maximum(power - penalty, 0).sum()
    staircase = _explained_squares(white, batches).sum() - n_jumps * penalty
    return bool(staircase > max(slowest, strongest))
