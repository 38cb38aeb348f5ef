"""Score the words of rating scales, such as "never" to "always", in their order."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pyarrow as pa

from latentgraph._utils.notices import listing
from latentgraph.io.records import Name
from latentgraph.io.text.cells import MISSING, NONE_WORDS, is_number

#: Each word's rank on a scale. Words of one rank mean the same. A one-sided scale counts up from 0,
#: and a two-sided one has 0 in the middle.
Ranks = dict[str, int]

# In the tables below, "|" separates synonyms.
#: What goes with "agree" and the like, from the mildest. The empty one stands for the bare word.
_INTENSIFIERS = (
    "slightly|a little|mildly",
    "somewhat|rather|partly|partially|tend to|probably",
    "mostly|moderately|quite|fairly",
    "",
    "strongly|very|highly|definitely",
    "completely|totally|entirely|absolutely|extremely|fully|very strongly",
)
_MIDPOINTS = "neutral|neither|undecided|uncertain|maybe|might or might not"
_OPPOSITES = (
    ("no|n|not", "yes|y"),
    ("disagree", "agree"),
    ("dissatisfied|unsatisfied", "satisfied"),
    ("inaccurate", "accurate"),
    ("untrue|false", "true"),
    ("disapprove", "approve"),
    ("oppose", "support|favor|favour"),
    *((f"un{word}", word) for word in ("likely", "important", "happy", "comfortable")),
)
#: Scales of frequency, severity, level and number, each from its zero up.
_ONE_SIDED = (
    (
        "never|none of the time|at no time",
        "almost never|hardly ever|very rarely",
        "rarely|seldom|a little of the time",
        "occasionally|once in a while",
        "sometimes|some of the time",
        "about half the time|about half of the time",
        "fairly often|quite often",
        "often|frequently",
        "usually|most of the time",
        "very often|very frequently",
        "almost always|nearly always",
        "always|all of the time|all the time",
    ),
    ("not at all", "several days", "more than half the days", "nearly every day"),
    (
        "never",
        "less than monthly|less than once a month",
        "monthly|once a month",
        "a few times a month|several times a month|2-3 times a month",
        "weekly|once a week",
        "a few times a week|several times a week|2-3 times a week",
        "4-6 times a week|most days",
        "daily|every day|once a day|daily or almost daily",
        "several times a day",
    ),
    (
        "no|absent",
        "minimal|very mild|trace",
        "mild|slight|light|minor",
        "moderate",
        "moderately severe",
        "severe|heavy|major",
        "very severe|extreme",
    ),
    ("zero", "very low", "low", "medium|moderate", "high", "very high"),
    ("zero", "very few", "few|a few", "some", "several", "many", "most", "all"),
)
#: A one-sided scale of amount, which may be followed by one of the qualities: "very useful".
_AMOUNTS = (
    "not at all|none at all|not",
    "very little|very slightly|not very|not so",
    "slightly|a little|a little bit|little",
    "somewhat|some",
    "moderately|a moderate amount|fairly",
    "quite|quite a bit|a lot|much",
    "very|very much",
    "extremely|a great deal",
)
_QUALITIES = "|important|likely|satisfied|useful|confident|familiar|interested|concerned|effective"
#: These answers are missing values, unless the scale gives them a score.
_NO_ANSWER = {
    *MISSING,
    *("don't know", "dont know", "do not know", "i don't know", "not sure", "unsure", "no opinion"),
    *("not applicable", "does not apply", "no answer", "refused", "unknown", "skipped"),
    *("prefer not to say", "prefer not to answer", "decline to answer"),
}
#: An answer that carries its own score, as in "1 - Never" and "Never (1)".
_NUMBERED = re.compile(r"(\d\d?) ?[-\u2013=:.) ] ?(\D.*)|(\D.*?) ?[(\[](\d\d?)[)\]]")
#: A column with more distinct words than this holds no scale.
MOST_WORDS = 20


@dataclass(frozen=True)
class RatingScale:
    """A rating scale: the score of each word, and the columns that are answered in these words."""

    scores: dict[str, float]
    columns: list[Name]
    #: For the notice: the words that were seen, each with its score.
    legend: str = ""

    def values(self, column: pa.Array, na: Sequence[str]) -> np.ndarray:
        """The scores of a column, with infinity for a word that is not on the scale."""
        encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
        known = dict.fromkeys(_NO_ANSWER, math.nan) | self.scores
        known |= dict.fromkeys(map(spelling, na), math.nan)
        scores = [known.get(spelling(text), math.inf) for text in encoded.dictionary.to_pylist()]
        return np.array(scores)[np.asarray(encoded.indices)]


def spelling(text: str) -> str:
    """A text in the form in which answers are compared: lower case, with single spaces."""
    return " ".join(text.replace("\u2019", "'").replace("_", " ").lower().split())


def answers_among(texts: set[str], orders: Sequence[Sequence[str]]) -> set[str]:
    """The texts that are answers on a built-in scale or on one of the user's ``orders``."""
    if len(texts) > 2 * MOST_WORDS:
        return set()
    own = {spelling(word) for order in orders for word in order}
    known = own | _vocabulary() | _NO_ANSWER
    return {text for text in texts if spelling(text) in known or _own_score(spelling(text))}


def find_scales(
    columns: dict[Name, list[str]], orders: Sequence[Sequence[str]], na: Sequence[str]
) -> list[RatingScale]:
    """Match columns, given by their distinct cells, to rating scales.

    The user's ``orders`` are tried first. A built-in scale needs two different ranks to be in use.
    """
    declared = set(map(spelling, na))
    left = {name: set(map(spelling, texts)) - declared for name, texts in columns.items()}
    scales = []
    for order in orders:
        ranks = {spelling(word): rank for rank, word in enumerate(order, 1)}
        if matched := _columns_on_scale(left, ranks):
            scales.append(_scale(dict(ranks), ranks, matched))
            left = {name: words for name, words in left.items() if name not in matched}
    for ranks in _built_in_scales():
        matched = _columns_on_scale(left, ranks)
        ranks = ranks | _rank_of_none(ranks, matched)
        seen = sorted(ranks.keys() & set().union(*matched.values()))
        if len({ranks[word] for word in seen}) > 1:
            scales.append(_scale(_scores(ranks, seen), seen, matched))
            left = {name: words for name, words in left.items() if name not in matched}
    return scales + _numbered_scale(left)


def _columns_on_scale(columns: dict[Name, set[str]], ranks: Ranks) -> dict[Name, set[str]]:
    """The columns that have some word of the scale, and otherwise only words for no answer."""
    return {
        name: words
        for name, words in columns.items()
        if words - _NO_ANSWER <= ranks.keys() and words & ranks.keys()
    }


def _rank_of_none(ranks: Ranks, columns: dict[Name, set[str]]) -> Ranks:
    """The rank of "None" on a built-in scale: the lowest, or no rank if it is a missing value.

    It is missing on a two-sided scale, which has no zero, and where a column has it beside another
    word for zero, such as "Never".
    """
    zeros = {word for word, rank in ranks.items() if rank == 0}
    has_both = any(words & zeros and words & set(NONE_WORDS) for words in columns.values())
    return {} if has_both or min(ranks.values()) < 0 else dict.fromkeys(NONE_WORDS, 0)


def _scale(
    scores: dict[str, float], shown: Iterable[str], columns: dict[Name, set[str]]
) -> RatingScale:
    """A scale whose legend gives the scores of the ``shown`` words, and the words without one."""
    legend = ", ".join(f"{word} {scores[word]:g}" for word in sorted(shown, key=scores.__getitem__))
    if unscored := sorted(set().union(*columns.values()) - scores.keys() - {""}):
        legend += f"; {listing(unscored)} read as missing"
    return RatingScale(scores, list(columns), legend)


def _scores(ranks: Ranks, seen: Iterable[str]) -> dict[str, float]:
    """Score the ranks that were ``seen`` as 1, 2, 3 and so on, or as 0 and 1 for no and yes.

    A two-sided scale is kept symmetric. The other words of the scale are interpolated, so that one
    which first turns up late in the file keeps its place.
    """
    used = {ranks[word] for word in seen}
    steps = sorted(used | {-rank for rank in used} if min(ranks.values()) < 0 else used)
    first = 0 if "yes" in ranks else 1
    # One more knot at each end scores the ranks beyond those that were seen.
    knots = [min(ranks.values()) - 1, *steps, max(ranks.values()) + 1]
    scores = np.interp(list(ranks.values()), knots, first - 1 + np.arange(len(knots)))
    return dict(zip(ranks, scores.tolist(), strict=True))


def _numbered_scale(columns: dict[Name, set[str]]) -> list[RatingScale]:
    """The scale of answers that carry their own score, perhaps with bare numbers between them."""
    scores, names = {str(number): float(number) for number in range(11)}, []
    for name, words in columns.items():
        found = {word: _own_score(word) for word in words - _NO_ANSWER if not is_number(word)}
        if found and all(found.values()):
            scores |= {word: float(number or 0) for word, number in found.items()}
            if "0" not in {*words, *found.values()} and words & set(NONE_WORDS):
                scores |= dict.fromkeys(NONE_WORDS, 0.0)
            names.append(name)
    return [RatingScale(scores, names, "the number in each answer")] if names else []


def _own_score(word: str) -> str | None:
    """The number in an answer such as "1 - never", if its words are those of a known scale."""
    match = _NUMBERED.fullmatch(word)
    return (match[1] or match[4]) if match and (match[2] or match[3]) in _vocabulary() else None


@cache
def _built_in_scales() -> list[Ranks]:
    """The ranks of every built-in scale, in the order in which they are tried."""
    amounts = [[_qualified(step, word) for step in _AMOUNTS] for word in _QUALITIES.split("|")]
    one_sided = [
        {word.strip(): rank for rank, step in enumerate(steps) for word in step.split("|")}
        for steps in (*_ONE_SIDED, *amounts)
    ]
    return [*(_two_sided(*poles) for poles in _OPPOSITES), *one_sided]


def _qualified(degrees: str, word: str) -> str:
    """Append a word to each synonym: "very|very much" and "useful" give "very useful|..."."""
    return "|".join(f"{degree} {word}" for degree in degrees.split("|"))


def _two_sided(against: str, favouring: str) -> Ranks:
    """The ranks of a scale between two opposites, with each intensifier before or after them."""
    ranks = dict.fromkeys(_MIDPOINTS.split("|"), 0)
    for low, high, link in product(against.split("|"), favouring.split("|"), ("nor", "or")):
        ranks |= {f"neither {low} {link} {high}": 0, f"neither {high} {link} {low}": 0}
    for rank, degrees in enumerate(_INTENSIFIERS, 1):
        for sign, words in ((-1, against), (1, favouring)):
            for degree, word in product(degrees.split("|"), words.split("|")):
                forms = (f"{degree} {word}".strip(), f"{word} {degree}".strip())
                ranks |= dict.fromkeys(forms, sign * rank)
    return ranks


@cache
def _vocabulary() -> frozenset[str]:
    """All the words of the built-in scales."""
    return frozenset(NONE_WORDS).union(*_built_in_scales())
