"""Find how rows depend on those before them: random walks, trends, cycles and autocorrelation."""

from collections.abc import Hashable

import numpy as np
from scipy import fft

from latentgraph._utils.quoting import quoted_flag
from latentgraph.diagnostics.dates import has_even_dates
from latentgraph.diagnostics.finding import FEW_LEVELS, Finding, columns_named
from latentgraph.diagnostics.sample import Sample
from latentgraph.diagnostics.steps import level_shifts
from latentgraph.preprocessing.covariates import MOST_HARMONICS, harmonics, powers
from latentgraph.preprocessing.regression import UNIT_ROOT
from latentgraph.preprocessing.settings import CALENDAR, Settings

#: Only this many columns are examined. Whatever many columns share will show among them.
_COLUMNS = 48
#: Autocorrelations are estimated up to this lag, and in no fewer rows than this.
_LAGS, _FEWEST_ROWS = 8, 24
#: By Bartlett's formula, autocorrelations r_k multiply the variance of a sample correlation by
#: 1 + 2 sum(r_k²). They matter from this sum on, which widens its standard error by about a tenth.
_HARMFUL_AUTOCORRELATION = 0.09
#: A column is a random walk only if its lag-one autocorrelation is above this.
_WALK_AUTOCORRELATION = 0.7
#: Steps that are autocorrelated beyond this come from a smooth, oversampled signal, whose level
#: does come back.
_SMOOTH_STEPS = 0.6
#: Random walks are reported from this share of the columns on, and differenced from this share on.
_SOME_WALKS, _MOSTLY_WALKS = 0.2, 0.6
#: A trend must explain this share of the variance of two columns, and one frequency half of it.
_LEAST_EXPLAINED = 0.04
#: Lags change what an edge means, so they must multiply the evidence for edges by this much. It is
#: measured in up to this many columns, and in no fewer rows than this.
_GAIN_FROM_LAGS, _COMPARED_COLUMNS, _FEWEST_ROWS_FOR_LAGS = 2, 256, 100
#: Two lags follow a series with momentum, and further ones seldom add much.
_MOST_LAGS = 2
_MOST_PERIODS = 3
#: The points of all Fourier transforms together, which bounds the time of the search for cycles.
_FOURIER_POINTS = 2**22
#: A series is padded with zeros to this multiple of its length, for a finer grid of frequencies.
_PADDING = 4
#: A wave that the rows cover fewer times than this is left to the trend.
_FEWEST_CYCLES = 3.5
#: A peak of the periodogram is compared with the background within this many Fourier frequencies.
_NEIGHBOURHOOD = 12
#: A peak is rounded to a whole period if that shifts it by under this share of a cycle in all.
_PHASE_TOLERANCE = 0.12
_MILLISECONDS_PER_DAY, _SHORTEST_MONTH = 864e5, 28

AUTOCORRELATED = Finding(
    "autocorrelation",
    "Consecutive rows are autocorrelated, so their effective sample size is smaller than their "
    "number and chance edges will appear.",
    "If they are in time order, set time_series=True (--time-series), or lags=1 (--lags 1) for the "
    "graph of what is new in each row. If the table is merely sorted, ignore this.",
    settings={"time_series": True},
    temporal=True,
)


def time_structure(
    sample: Sample, settings: Settings, time_series: bool
) -> tuple[list[Finding], Sample]:
    """Run all checks on time. Return the findings, and the sample as their remedies leave it."""
    if len(sample) < _FEWEST_ROWS:
        return [], sample
    if not is_autocorrelated(sample) or _is_only_sorted(sample):
        # Rows at irregular times, as in a diary, can have a cycle without being autocorrelated.
        return ([], sample) if sample.times is None else _cycles(sample, settings)
    # Jumps go first, since they would pass for a random walk, a trend or autocorrelation.
    findings, sample = level_shifts(sample, settings)
    # A trend can hide a cycle and a cycle a trend, so the trend gets a second look.
    for check in (_random_walks, _trend, _cycles, _trend):
        is_done = check is _trend and any("trend" in finding.settings for finding in findings)
        if not is_done and is_autocorrelated(sample):
            found, sample = check(sample, settings)
            findings += found
    if not any("lags" in finding.settings for finding in findings) and is_autocorrelated(sample):
        found, sample = _smooth_series(sample, settings)
        findings += found
    if not time_series and is_autocorrelated(sample):
        findings.append(AUTOCORRELATED)
    return findings, sample


def is_harmful(autocorrelations: np.ndarray, n: float) -> bool:
    """Whether several columns have enough autocorrelation to make chance edges between them.

    ``autocorrelations`` has a row for each lag and a column for each variable. It takes two
    autocorrelated columns to disturb an edge. Among more than eight it takes three, to allow for
    the many chances.
    """
    n_lags, p = autocorrelations.shape
    if p < 2:
        return False
    sums = np.sort((autocorrelations**2).sum(axis=0))
    deciding = sums[-2 if p <= 8 else -3]
    return bool(deciding > _HARMFUL_AUTOCORRELATION + _box_pierce_limit(n_lags) / n)


def _box_pierce_limit(n_lags: int) -> float:
    """A value that the Box-Pierce statistic, n sum(r_k²), seldom exceeds for independent rows.

    The statistic is chi-squared with ``n_lags`` degrees of freedom. This line meets its upper
    quantile of 4e-4 at one lag, and of 1e-5 at eight.
    """
    return 9 + 3.5 * n_lags


def _autocorrelations(sample: Sample) -> np.ndarray:
    """Each column's autocorrelations from lag 1 on, of shape (lags, p)."""
    found = np.zeros((_LAGS, len(sample.names)))
    values, observed_share = sample.winsorised, np.maximum(sample.counts, 1) / len(sample)
    for lag in range(1, min(_LAGS, len(sample) - 1) + 1):
        paired = sample.numbers[lag:] - sample.numbers[:-lag] == lag
        products = np.einsum("ij,ij,j->i", values[:, lag:], values[:, :-lag], paired.astype(float))
        found[lag - 1] = products / max(paired.sum(), 1) / observed_share
    return np.clip(found, -1, 1)


def is_autocorrelated(sample: Sample) -> bool:
    """Whether the sample's rows are autocorrelated enough to make chance edges."""
    return is_harmful(_autocorrelations(sample.at_most(_COLUMNS)), len(sample))


def _is_only_sorted(sample: Sample) -> bool:
    """Whether sorting by a column or by the rows' totals explains all the autocorrelation.

    The first three columns that are in order are tried.
    """
    keys = np.vstack([sample.columns, sample.columns.sum(axis=0)])
    steps = np.diff(keys, axis=1)
    is_monotone = (steps > 0).any(axis=1) != (steps < 0).any(axis=1)
    few = len(sample) / 10  # levels, which then have ten rows each
    for j in np.flatnonzero(is_monotone & (np.isnan(keys).mean(axis=1) < 0.5))[:3]:
        key = np.nan_to_num(keys[j], nan=np.nanmean(keys[j]))
        others = sample.of_columns(np.arange(len(sample.names)) != j).at_most(_COLUMNS)
        if len(levels := np.unique(key)) <= few:
            # Ratings that tie are often sorted by the next column too, which no regression on the
            # first one would remove.
            if len(levels) > 2 and np.median(others.n_levels) <= few:
                return True
            basis = (key[:, None] == levels).astype(float)
        elif np.ptp(steps[j] / np.diff(sample.numbers)) <= 1e-6 * np.abs(steps[j]).max():
            continue  # even steps make it a clock
        else:
            basis = _polynomials(key, key.std())
        if not is_autocorrelated(others.residuals(basis)):
            return True
    return False


def _polynomials(values: np.ndarray, unit: float) -> np.ndarray:
    """The polynomial regressors of ``trend``, in the centred values divided by ``unit``."""
    return powers((values - values.mean()) / unit * 1000)  # powers divides by 1000


def _differences(sample: Sample, values: np.ndarray) -> Sample:
    """The changes in ``values`` between those rows of the sample that are consecutive."""
    at = sample.with_successor
    return sample.of_rows(at + 1, values[:, at + 1] - values[:, at])


def _has_unit_root(sample: Sample) -> np.ndarray:
    """Which columns are random walks, by the Dickey-Fuller coefficient n (1 - r_1).

    A linear trend is removed first. For a standardised column, 1 - r_1 is half the mean squared
    step. The largest 1% of the steps, such as a share's splits, are winsorised.
    """
    detrended = sample.residuals(sample.numbers[:, None].astype(float))
    standard = np.where(np.isnan(detrended.columns), np.nan, detrended.winsorised)
    steps = _differences(detrended, standard)
    if len(steps) < _FEWEST_ROWS / 2:
        return np.zeros(len(sample.names), bool)
    squares = np.clip(steps.columns, *steps.quantiles(0.005, 0.995)[:, :, None]) ** 2
    one_minus_r = np.nansum(squares, axis=1) / np.maximum(2 * steps.counts, 1)
    return (
        (one_minus_r * np.ptp(sample.numbers) < UNIT_ROOT)
        & (one_minus_r < 1 - _WALK_AUTOCORRELATION)
        & (sample.n_levels > FEW_LEVELS)
        & (np.abs(_autocorrelations(steps)[0]) < _SMOOTH_STEPS)
    )


def _random_walks(sample: Sample, settings: Settings) -> tuple[list[Finding], Sample]:
    """Advise differences if most columns are random walks, and a lag if only some are."""
    some = sample.at_most(_COLUMNS)
    is_walk = _has_unit_root(some)
    if is_walk.sum() < max(2, _SOME_WALKS * len(is_walk)) or settings.lags:
        return [], sample
    cause = (
        f"The levels of {columns_named(some.named(is_walk))} wander, as prices do, and such levels "
        "correlate by chance however many rows there are."
    )
    changes, remedy = _differences(sample, sample.columns), dict[str, object]()
    if is_walk.mean() < _MOSTLY_WALKS or settings.prepare in ("diff", "logdiff"):
        action, remedy["lags"] = "set lags=1 (--lags 1)", 1
        changes = _innovations(sample, 1)
    else:
        if take_logs := settings.prepare is None and _suits_logarithms(sample, changes):
            changes = _differences(sample, np.log(sample.columns))
        word = remedy["prepare"] = "logdiff" if take_logs or settings.prepare == "log" else "diff"
        action = f'fit their changes: prepare="{word}" (--prepare {word})'
    advice = f"If the rows are in time order, {action}."
    finding = Finding("wandering", cause, advice, some.named(is_walk), remedy, temporal=True)
    return [finding], changes


def _suits_logarithms(sample: Sample, changes: Sample) -> bool:
    """Whether positive levels stay a typical step above zero, or take steps that grow with them.

    The second is the comparison of Box and Cox (1964), with absolute steps: those of the logarithms
    are smaller, once they are multiplied by the geometric mean of the levels.
    """
    seen = changes.counts > 0
    lowest = sample.quantiles(0)[0, seen]
    if not (lowest > 0).all():
        return False
    if (lowest > changes.spread[seen]).all():
        return True
    logs = np.log(sample.columns[seen])
    of_logs = np.nansum(np.abs(_differences(sample, logs).columns), axis=1)
    of_levels = np.nansum(np.abs(changes.columns[seen]), axis=1)
    return bool(np.mean(of_logs * np.exp(np.nanmean(logs, axis=1)) < of_levels) > 0.5)


def _smooth_series(sample: Sample, settings: Settings) -> tuple[list[Finding], Sample]:
    """Advise lags if the innovations show the edges far more clearly than the levels do.

    The levels of a smooth series count as few rows, and its innovations as all of them. But noise
    in the readings can leave the innovations with no dependence, so the evidence is compared.
    """
    if settings.lags or not has_even_dates(sample):
        return [], sample
    some = sample.at_most(_COMPARED_COLUMNS)
    innovations = _innovations(some, _MOST_LAGS)
    if len(innovations) < _FEWEST_ROWS_FOR_LAGS:
        return [], sample
    if _evidence_for_edges(innovations) < _GAIN_FROM_LAGS * _evidence_for_edges(some):
        return [], sample
    # A second lag is taken if one leaves the typical column autocorrelated, at the BIC's level.
    left = np.median((_autocorrelations(_innovations(some, 1))[:2] ** 2).sum(axis=0))
    lags = _MOST_LAGS if len(some) * left > np.log(len(some)) else 1
    finding = Finding(
        "smooth",
        "The series are so smooth that their levels count as few rows, and what is new in each row "
        "shows the edges far more clearly.",
        f"For the graph of that, set lags={lags} (--lags {lags}).",
        settings={"lags": lags},
        temporal=True,
    )
    return [finding], _innovations(sample, lags)


def _evidence_for_edges(sample: Sample) -> float:
    """The squared z-score of a typical column's strongest partial correlation.

    The sample size is the effective one, by Bartlett's formula. A ridge of p / n keeps the partial
    correlations steady where the columns are many.
    """
    (p, n), values = sample.columns.shape, sample.winsorised
    precision = np.linalg.inv(values @ values.T / n + p / n * np.eye(p))
    squares = precision**2 / np.outer(precision.diagonal(), precision.diagonal()) - np.eye(p)
    autocorrelations = _autocorrelations(sample)
    inflation = 1 + 2 * autocorrelations.T @ autocorrelations
    return float(np.median((n * squares / np.maximum(inflation, 1)).max(axis=1)))


def _innovations(sample: Sample, lags: int) -> Sample:
    """Roughly what ``lags`` would leave: each column less its regression on its own past."""
    at = lags + np.flatnonzero(sample.numbers[lags:] - sample.numbers[:-lags] == lags)
    windows = at[:, None] - np.arange(lags + 1)
    series = sample.winsorised[:, windows]
    gram = series.mT @ series
    effects = np.linalg.pinv(gram[:, 1:, 1:]) @ gram[:, 1:, :1]
    centred = sample.about_median
    return sample.of_rows(at, centred[:, at] - (centred[:, windows[:, 1:]] @ effects)[..., 0])


def _trend(sample: Sample, settings: Settings) -> tuple[list[Finding], Sample]:
    """Advise ``trend`` if a polynomial in the row number explains part of two columns or more."""
    some, basis = sample.at_most(_COLUMNS), _polynomials(sample.numbers, np.ptp(sample.numbers) / 2)
    if settings.trend or (is_trending := _is_explained(some, basis)).sum() < 2:
        return [], sample
    finding = Finding(
        "trend",
        f"The means of {columns_named(some.named(is_trending))} drift along the rows, which joins "
        "them by edges.",
        "If the rows are in time order, set trend=True (--trend); if they come in batches, name "
        "those with covariates (--covariates).",
        some.named(is_trending),
        {"trend": True},
        temporal=True,
    )
    return [finding], sample.residuals(basis)


def _is_explained(sample: Sample, basis: np.ndarray) -> np.ndarray:
    """Which columns a slow basis explains beyond chance, by a Wald test of n R² / (1 - R²).

    Here n is the effective sample size under the residuals' autocorrelation.
    """
    r_squared = sample.r_squared(basis)
    inflation = _variance_inflation(sample.residuals(basis))
    n = np.minimum(sample.counts, np.ptp(sample.numbers) / inflation)
    # Far in the tail of chi-squared (1e-8 for five regressors), since n is only a rough estimate.
    limit = 30 + 3 * basis.shape[1]
    return (r_squared > _LEAST_EXPLAINED) & (n * r_squared > limit * (1 - r_squared))


def _variance_inflation(residuals: Sample) -> np.ndarray:
    """The factor 1 + 2 sum(r_k) by which autocorrelation inflates the variance of a mean.

    Beyond the estimated lags, the r_k are taken to decay geometrically, as they do from the first
    half of those lags to the second. The sum is doubled, because fitting a trend has removed the
    slowest part of the autocorrelation from the residuals.
    """
    early, late = _autocorrelations(residuals).reshape(2, _LAGS // 2, -1).mean(axis=1)
    is_significant = early > 2 / np.sqrt(len(residuals))
    # The cap keeps the geometric series finite.
    decay = np.clip(late / np.where(is_significant, early, np.inf), 0, 0.98) ** (2 / _LAGS)
    return 1 + 2 * (_LAGS * np.maximum(early, 0) + 2 * np.maximum(late, 0) / (1 - decay))


def _cycles(sample: Sample, settings: Settings) -> tuple[list[Finding], Sample]:
    """Advise ``period`` for the cycles that columns share, found and removed one at a time."""
    clock, step_days = _clock(sample)
    periods: list[float] = []
    cyclic: set[Hashable] = set()
    residuals = sample
    while len(periods) < _MOST_PERIODS and (line := _strongest_line(residuals, clock, step_days)):
        period, names = line
        if any(_is_multiple(known, period, tolerance=0.01) for known in periods):
            break  # it is a harmonic of a cycle that was found already
        periods = [p for p in periods if not _is_multiple(period, p, tolerance=1e-6)] + [period]
        cyclic.update(names)
        residuals = sample.residuals(np.hstack([harmonics(clock, p) for p in periods]))
    words = {days / step_days: word for word, days in CALENDAR.items()} if step_days else {}
    found = [words.get(p, int(p) if p == round(p) else round(p, 6)) for p in periods]
    if not (found := [period for period in found if period not in settings.period]):
        return [], residuals
    wanted = [*settings.period, *found]
    lengths = " and ".join(f"a {p}" if isinstance(p, str) else f"{p:g} rows" for p in found)
    columns = tuple(name for name in sample.names if name in cyclic)
    setting = wanted[0] if len(wanted) == 1 else wanted
    finding = Finding(
        "cycle",
        f"A cycle of {lengths} runs through {columns_named(columns)}, which joins them by edges.",
        f"To take it out, set period={setting!r} ({quoted_flag('--period', *wanted)}).",
        columns,
        {"period": setting},
        temporal=True,
    )
    return [finding], residuals


def _is_multiple(longer: float, shorter: float, *, tolerance: float) -> bool:
    """Whether the ratio of two periods is within the tolerance of a positive whole number."""
    return abs(longer / shorter - max(round(longer / shorter), 1)) < tolerance


def _clock(sample: Sample) -> tuple[np.ndarray, float | None]:
    """Each row's time as a count of steps, and the days in a step if the time comes from dates.

    Row numbers serve instead if the steps are months or longer, which differ in length, or if
    three quarters of the steps have no row.
    """
    at, times = sample.with_successor, sample.times
    if times is not None and len(at) and not np.isnan(times).any():
        step = np.median(np.abs(times[at + 1] - times[at]))
        step = float(np.round(step * _MILLISECONDS_PER_DAY) / _MILLISECONDS_PER_DAY)
        if 0 < step < _SHORTEST_MONTH and np.ptp(times) / step < 4 * np.ptp(sample.numbers):
            return np.rint((times - times.min()) / step).astype(np.int64), step
    return sample.numbers - sample.numbers[0], None


def _strongest_line(
    sample: Sample, clock: np.ndarray, step_days: float | None
) -> tuple[float, tuple[Hashable, ...]] | None:
    """The period of the strongest spectral line that two columns share, and those columns."""
    span = int(clock.max()) + 1
    size = fft.next_fast_len(_PADDING * span, real=True)
    if _FOURIER_POINTS // size < 2:
        return None
    sample = sample.at_most(_COLUMNS).at_most(_FOURIER_POINTS // size)
    padded = np.zeros((len(sample.names), size), np.float32)
    padded[:, clock] = sample.winsorised
    # The periodogram, scaled to the share of a column's variance that each frequency explains.
    power = 2 * np.abs(fft.rfft(padded)) ** 2 / len(sample) ** 2
    score = np.where(power > _LEAST_EXPLAINED / 2, power, 0).sum(axis=0)
    score[: int(_FEWEST_CYCLES * size / span)] = 0
    half_width = _PADDING * _NEIGHBOURHOOD // 2
    for _ in range(4):  # the highest peaks may be broad ones
        if not score[peak := int(score.argmax())]:
            return None
        if (has_line := _has_line(power, peak, span, size)).sum() >= 2:
            frequency = min(_interpolated_peak(power[has_line].sum(axis=0), peak) / size, 0.5)
            return _rounded_period(frequency, span, step_days), sample.named(has_line)
        score[max(peak - half_width, 0) : peak + half_width + 1] = 0
    return None


def _has_line(power: np.ndarray, peak: int, span: int, size: int) -> np.ndarray:
    """Which periodograms have a sharp line at ``peak``, not the broad hump of an autoregression.

    As in Fisher's test for a hidden period, the ordinates of noise are exponential, so the largest
    of m is about log(m) times their mean, or 1.44 log(m) times their median. A line must stand
    half as high again, with m at least 1,000 since a local median is noisy.
    """
    reach = _PADDING * _NEIGHBOURHOOD
    start = max(peak - reach, peak // 4)
    # The spectrum of an autocorrelated series is higher on the slow side of the peak.
    around, slower = power[:, start : peak + reach + 1], power[:, start : peak - _PADDING]
    background = np.maximum(np.median(around, axis=1), np.median(slower, axis=1))
    is_sharp = power[:, peak] > 2.2 * np.log(span + 1000) * background
    # A slow wave has too few neighbours for a good background. Chance then makes lines in some
    # columns, but not in a third of them.
    is_sharp &= peak > _NEIGHBOURHOOD * size / span or is_sharp.mean() > 1 / 3
    return is_sharp & (power[:, peak] > _LEAST_EXPLAINED / 2)


def _interpolated_peak(power: np.ndarray, peak: int) -> float:
    """The position of the top of a parabola through a peak and its two neighbours."""
    before, top, after = power[[peak - 1, peak, min(peak + 1, len(power) - 1)]]
    curvature = before - 2 * top + after
    return peak + (np.clip((before - after) / (2 * curvature), -0.5, 0.5) if curvature else 0)


def _rounded_period(frequency: float, span: int, step_days: float | None) -> float:
    """A period of the calendar, or a whole number of steps, that has this frequency as a harmonic.

    A short period is preferred to its harmonic, since it is then fitted whole, whatever its shape.
    If none fits, the result is the reciprocal of the frequency.
    """
    calendar = [d / step_days for d in CALENDAR.values() if d >= 2 * step_days] if step_days else []
    for period in (*calendar, *range(2, 2 * MOST_HARMONICS + 2), round(1 / frequency)):
        harmonic = round(frequency * period)
        can_be_fitted = 0 < harmonic <= MOST_HARMONICS and period <= span / 2
        if can_be_fitted and abs(harmonic / period - frequency) < _PHASE_TOLERANCE / span:
            return float(period)
    return float(1 / frequency)
