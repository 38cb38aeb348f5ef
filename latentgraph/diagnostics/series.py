"""Rows that depend on those before them: wandering levels, trends, cycles and autocorrelation."""

from dataclasses import replace

import numpy as np
from scipy import fft

from latentgraph._utils.quoting import quoted_flag
from latentgraph.diagnostics.finding import FEW_LEVELS, Finding, Rows, columns_named
from latentgraph.preprocessing.covariates import MOST_HARMONICS, harmonics, powers
from latentgraph.preprocessing.regression import UNIT_ROOT
from latentgraph.preprocessing.settings import CALENDAR, Settings

#: Whatever is shared by many columns shows in this many of them.
_COLUMNS = 48
_LAGS, _FEWEST_ROWS = 8, 24
#: A trend or a cycle counts if it explains this share of two columns' variance.
_SHARE = 0.04
#: The points of all Fourier transforms together, which bounds the time that the search takes.
_POINTS = 2**22


def autocorrelations(rows: Rows) -> np.ndarray:
    """At the first few lags: (lags, p)."""
    found = np.zeros((_LAGS, len(rows.names)))
    values, cover = rows.tamed, np.maximum(rows.counts, 1) / len(rows)
    for lag in range(1, min(_LAGS, len(rows) - 1) + 1):
        paired = rows.numbers[lag:] - rows.numbers[:-lag] == lag
        products = np.einsum("ij,ij,j->i", values[:, lag:], values[:, :-lag], paired.astype(float))
        found[lag - 1] = products / max(paired.sum(), 1) / cover
    return np.clip(found, -1, 1)


def has_memory(correlations: np.ndarray, n: float) -> bool:
    """Whether a few columns have enough autocorrelation to widen their errors by a tenth."""
    if correlations.shape[1] < 2:
        return False
    sizes = np.sort((correlations**2).sum(axis=0))
    return bool(sizes[-2 if len(sizes) <= 8 else -3] > 0.09 + (9 + 3.5 * len(correlations)) / n)


AUTOCORRELATED = Finding(
    "autocorrelation",
    "Consecutive rows are autocorrelated, so their effective sample size is smaller than their "
    "number and chance edges will appear.",
    "If they are in time order, set time_series=True (--time-series), or lags=1 (--lags 1) for the "
    "graph of what is new in each row. If the table is merely sorted, ignore this.",
    settings={"time_series": True},
    temporal=True,
)


def time_structure(rows: Rows, settings: Settings, time_series: bool) -> tuple[list[Finding], Rows]:
    """The findings, and the rows as their remedies would leave them."""
    if len(rows) < _FEWEST_ROWS:
        return [], rows
    if not _remembers(rows) or _is_only_sorted(rows):
        # Rows at irregular times, as in a diary, can have a cycle without being autocorrelated.
        return ([], rows) if rows.times is None else _cycles(rows, settings)
    findings: list[Finding] = []
    for check in (_wandering, _trend, _cycles, _trend):
        if _remembers(rows) and not (check is _trend and "trend" in {f.code for f in findings}):
            found, rows = check(rows, settings)
            findings += found
    if not time_series and _remembers(rows):
        findings.append(AUTOCORRELATED)
    return findings, rows


def _remembers(rows: Rows) -> bool:
    return has_memory(autocorrelations(rows.at_most(_COLUMNS)), len(rows))


def _is_only_sorted(rows: Rows) -> bool:
    """Whether one column, or the rows' total, is in order and explains the seeming memory."""
    keys = np.vstack([rows.columns, rows.columns.sum(axis=0)])
    steps = np.diff(keys, axis=1)
    rising, falling = (steps > 0).any(axis=1), (steps < 0).any(axis=1)
    for j in np.flatnonzero((rising != falling) & (np.isnan(keys).mean(axis=1) < 0.5))[:3]:
        key = np.nan_to_num(keys[j], nan=np.nanmean(keys[j]))
        others = rows.of_columns(np.arange(len(rows.names)) != j).at_most(_COLUMNS)
        if len(levels := np.unique(key)) <= len(key) / 10:
            # Rows that tie may be sorted by the next column, so only ratings pass without a test.
            if len(levels) > 2 and np.median(others.levels) <= len(key) / 10:
                return True
            basis = (key[:, None] == levels).astype(float)
        elif np.ptp(steps[j] / np.diff(rows.numbers)) <= 1e-6 * np.abs(steps[j]).max():
            continue  # a clock
        else:
            basis = powers((key - key.mean()) / key.std() * 1000)
        if not _remembers(others.regressed(basis)[1]):
            return True
    return False


def _differences(rows: Rows, values: np.ndarray) -> Rows:
    at = rows.followed(1)
    times = None if rows.times is None else rows.times[at + 1]
    changes = values[:, at + 1] - values[:, at]
    return replace(rows, columns=changes, numbers=rows.numbers[at + 1], times=times)


def _wandering(rows: Rows, settings: Settings) -> tuple[list[Finding], Rows]:
    few = rows.at_most(_COLUMNS)
    level = few.regressed(few.numbers[:, None].astype(float))[1]
    steps = _differences(level, np.where(np.isnan(level.columns), np.nan, level.tamed))
    if len(steps) < _FEWEST_ROWS / 2:
        return [], rows
    # This is 1 - r_1, but for the largest steps, such as a share's splits.
    low, high = steps.quantiles(0.005, 0.995)[:, :, None]
    shortfall = np.nansum(np.clip(steps.columns, low, high) ** 2, axis=1) / np.maximum(
        2 * steps.counts, 1
    )
    # Smooth steps mean an oversampled signal, whose level does come back.
    wanders = (
        (shortfall * np.ptp(rows.numbers) < UNIT_ROOT)
        & (shortfall < 0.3)
        & (few.levels > FEW_LEVELS)
    )
    wanders &= np.abs(autocorrelations(steps)[0]) < 0.6
    if wanders.sum() < max(2, len(wanders) / 5) or settings.lags:
        return [], rows
    cause = f"The levels of {columns_named(few.named(wanders))} wander, as prices do, and such "
    cause += "levels correlate by chance however many rows there are."
    if wanders.mean() < 0.6 or settings.prepare in ("diff", "logdiff"):
        advice, remedy = "If the rows are in time order, set lags=1 (--lags 1).", {"lags": 1}
        return [
            Finding("wandering", cause, advice, few.named(wanders), remedy, temporal=True)
        ], _innovations(rows)
    changes = _differences(rows, rows.columns)
    logs = (
        settings.prepare is None and (rows.quantiles(0)[0] > changes.spread)[rows.levels > 0].all()
    )
    word = "logdiff" if logs or settings.prepare == "log" else "diff"
    advice = (
        f'If the rows are in time order, fit their changes: prepare="{word}" (--prepare {word}).'
    )
    finding = Finding(
        "wandering", cause, advice, few.named(wanders), {"prepare": word}, temporal=True
    )
    return [finding], _differences(rows, np.log(rows.columns)) if logs else changes


def _innovations(rows: Rows) -> Rows:
    """Roughly what one lag would leave: each column less its own last value's share."""
    at, changes = rows.followed(1), _differences(rows, rows.columns)
    pull = (_differences(rows, rows.tamed).columns ** 2).mean(axis=1) / 2
    deviations = rows.columns[:, at] - rows.quantiles(0.5).T
    return changes.with_values(changes.columns + pull[:, None] * deviations)


def _stands_out(rows: Rows, basis: np.ndarray) -> np.ndarray:
    """The columns of which the basis explains more than their own memory would by chance."""
    explained, left = rows.regressed(basis)
    # Memory is taken to fade on as it does from the first half of the lags to the second.
    early, late = autocorrelations(left).reshape(2, _LAGS // 2, -1).mean(axis=1)
    clear = early > 2 / np.sqrt(len(rows))
    rate = np.clip(late / np.where(clear, early, np.inf), 0, 0.98) ** (2 / _LAGS)
    # Twice Bartlett's sum, since the fit has taken the slowest part of the memory with it.
    inflation = 1 + 2 * (_LAGS * np.maximum(early, 0) + 2 * np.maximum(late, 0) / (1 - rate))
    n = np.minimum(rows.counts, np.ptp(rows.numbers) / inflation)
    return (explained > _SHARE) & (n * explained > (30 + 3 * basis.shape[1]) * (1 - explained))


def _trend(rows: Rows, settings: Settings) -> tuple[list[Finding], Rows]:
    few, basis = (
        rows.at_most(_COLUMNS),
        powers((rows.numbers - rows.numbers.mean()) / np.ptp(rows.numbers) * 2000),
    )
    if settings.trend or (trending := _stands_out(few, basis)).sum() < 2:
        return [], rows
    finding = Finding(
        "trend",
        f"The means of {columns_named(few.named(trending))} drift along the rows, which joins them "
        "by edges.",
        "If the rows are in time order, set trend=True (--trend); if they come in batches, name "
        "those with covariates (--covariates).",
        few.named(trending),
        {"trend": True},
        temporal=True,
    )
    return [finding], rows.regressed(basis)[1]


def _cycles(rows: Rows, settings: Settings) -> tuple[list[Finding], Rows]:
    clock, days = _clock(rows)
    periods: list[float] = []
    named: set[object] = set()
    left = rows
    while len(periods) < 3 and (line := _strongest_line(left.at_most(_COLUMNS), clock, days)):
        if any(
            abs(p / line[0] - round(p / line[0])) < 0.01 for p in periods if p >= 0.99 * line[0]
        ):
            break
        # A cycle takes in the shorter ones that divide it.
        periods = [p for p in periods if abs(line[0] / p - round(line[0] / p)) > 1e-6] + [line[0]]
        named.update(line[1])
        left = rows.regressed(np.hstack([harmonics(clock, period) for period in periods]))[1]
    if not periods:
        return [], rows
    calendar = {length / days: word for word, length in CALENDAR.items()} if days else {}
    found = [calendar.get(p, int(p) if p == round(p) else round(p, 6)) for p in periods]
    if not (found := [period for period in found if period not in settings.period]):
        return [], left
    wanted = [*settings.period, *found]
    lengths = " and ".join(f"a {p}" if isinstance(p, str) else f"{p:g} rows" for p in found)
    columns = tuple(name for name in rows.names if name in named)
    setting = wanted[0] if len(wanted) == 1 else wanted
    finding = Finding(
        "cycle",
        f"A cycle of {lengths} runs through {columns_named(columns)}, which joins them by edges.",
        f"To take it out, set period={setting!r} ({quoted_flag('--period', *wanted)}).",
        columns,
        {"period": setting},
        temporal=True,
    )
    return [finding], left


def _clock(rows: Rows) -> tuple[np.ndarray, float | None]:
    """Each row's time in steps from the first, and if it comes from dates the days in a step."""
    at = rows.followed(1)
    if rows.times is not None and len(at) and not np.isnan(rows.times).any():
        step = float(
            np.round(np.median(np.abs(rows.times[at + 1] - rows.times[at])) * 864e5) / 864e5
        )
        # Months and longer steps are not all of one length.
        if 0 < step < 28 and np.ptp(rows.times) / step < 4 * np.ptp(rows.numbers):
            return np.rint((rows.times - rows.times.min()) / step).astype(np.int64), step
    return rows.numbers - rows.numbers[0], None


def _strongest_line(
    rows: Rows, clock: np.ndarray, days: float | None
) -> tuple[float, tuple[object, ...]] | None:
    """The period of the sharpest peak that two columns' periodograms share, and those columns."""
    span = int(clock.max()) + 1
    size = fft.next_fast_len(4 * span, real=True)
    if (room := _POINTS // size) < 2:
        return None
    rows = rows.at_most(room)
    series = np.zeros((len(rows.names), size), np.float32)
    series[:, clock] = rows.tamed
    shares = 2 * np.abs(fft.rfft(series)) ** 2 / len(rows) ** 2
    lowest = int(3.5 * size / span)  # fewer cycles than this are a trend's business
    score = np.where(shares > _SHARE / 2, shares, 0).sum(axis=0)
    score[:lowest] = 0
    for _ in range(4):
        if not score[peak := int(score.argmax())]:
            return None
        # A cycle is a line, and the broad peak of an oscillating autoregression is not.
        near = shares[:, max(peak - 48, peak // 4) : peak + 49]
        slower = near[:, : min(48, peak - peak // 4) - 4]
        background = np.maximum(np.median(near, axis=1), np.median(slower, axis=1))
        sharp = shares[:, peak] > 2.2 * np.log(span + 1000) * background
        # Among a few slow waves, chance makes lines in some columns, but not in a third of them.
        sharp &= peak > 12 * size / span or sharp.mean() > 1 / 3
        if (sharp := sharp & (shares[:, peak] > _SHARE / 2)).sum() >= 2:
            return _period_at(shares[sharp].sum(axis=0), peak, size, span, days), rows.named(sharp)
        score[max(peak - 24, 0) : peak + 25] = 0
    return None


def _period_at(power: np.ndarray, peak: int, size: int, span: int, days: float | None) -> float:
    """A period of the calendar, or a whole number, if one lies within the peak."""
    before, top, after = power[[peak - 1, peak, min(peak + 1, len(power) - 1)]]
    bend = before - 2 * top + after
    frequency = min(
        (peak + (np.clip((before - after) / (2 * bend), -0.5, 0.5) if bend else 0)) / size, 0.5
    )
    calendar = [length / days for length in CALENDAR.values() if length >= 2 * days] if days else []
    for period in (*calendar, *range(2, 26), round(1 / frequency)):
        # The line may be a harmonic. A short cycle is then fitted whole, whatever its shape.
        turns = round(frequency * period)
        fits = 0 < turns <= MOST_HARMONICS and period <= span / 2
        if fits and abs(turns / period - frequency) < 0.12 / span:
            return float(period)
    return float(1 / frequency)
