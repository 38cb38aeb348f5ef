"""Worded answers, scored in their order: agreement, frequency, amount, yes and no."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa

from latentgraph._utils.notices import listing
from latentgraph.io.records import Name
from latentgraph.io.text.cells import MISSING, NONE_WORDS, is_number

#: Each word's rank. Words of one rank mean the same.
Ranks = dict[str, int]

#: From the mildest. The bare word comes after "mostly".
_DEGREES = (
    "slightly|a little|mildly",
    "somewhat|rather|partly|partially|tend to|probably",
    "mostly|moderately|quite|fairly",
    "",
    "strongly|very|highly|definitely",
    "completely|totally|entirely|absolutely|extremely|fully|very strongly",
)
_MIDDLE = "neutral|neither|undecided|uncertain|maybe|might or might not"
_POLES = (
    ("no|n|not", "yes|y"),
    ("disagree", "agree"),
    ("dissatisfied|unsatisfied", "satisfied"),
    ("inaccurate", "accurate"),
    ("untrue|false", "true"),
    ("disapprove", "approve"),
    ("oppose", "support|favor|favour"),
    *((f"un{word}", word) for word in ("likely", "important", "happy", "comfortable")),
)
_LADDERS = (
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
#: These are gaps in any scale.
_NO_ANSWER = {
    *MISSING,
    *("don't know", "dont know", "do not know", "i don't know", "not sure", "unsure", "no opinion"),
    *("not applicable", "does not apply", "no answer", "refused", "unknown", "skipped"),
    *("prefer not to say", "prefer not to answer", "decline to answer"),
}
#: As in "1 - Never" and "Never (1)".
_NUMBERED = re.compile(r"(\d\d?) ?[-\u2013=:.) ] ?(\D.*)|(\D.*?) ?[(\[](\d\d?)[)\]]")
#: A column with more distinct words than this holds no scale.
MOST_WORDS = 20


@dataclass(frozen=True)
class Scale:
    """The score of each word, and the columns that are answered in these words."""

    scores: dict[str, float]
    columns: list[Name]
    #: The scores that were seen, in order, as they are written.
    legend: str = ""

    def values(self, column: pa.Array, na: Sequence[str]) -> np.ndarray:
        """The scores of a column, with infinity for a word that is not on the scale."""
        encoded = column.cast(pa.string()).fill_null("").dictionary_encode()
        known = dict.fromkeys(_NO_ANSWER, math.nan) | self.scores
        known |= dict.fromkeys(map(spelling, na), math.nan)
        scores = [known.get(spelling(text), math.inf) for text in encoded.dictionary.to_pylist()]
        return np.array(scores)[np.asarray(encoded.indices)]


def spelling(text: str) -> str:
    return " ".join(text.replace("\u2019", "'").replace("_", " ").lower().split())


def answers_among(texts: set[str], orders: Sequence[Sequence[str]]) -> set[str]:
    """The texts that belong to some scale."""
    if len(texts) > 2 * MOST_WORDS:
        return set()
    own = {spelling(word) for order in orders for word in order}
    known = own | _vocabulary() | _NO_ANSWER
    return {text for text in texts if spelling(text) in known or _number_of(spelling(text))}


def find_scales(
    columns: dict[Name, list[str]], orders: Sequence[Sequence[str]], na: Sequence[str]
) -> list[Scale]:
    """The scales that columns with these distinct cells are answered in. The user's come first."""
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


def _scale(scores: dict[str, float], shown: Iterable[str], columns: dict[Name, set[str]]) -> Scale:
    """A scale whose legend gives the scores of the ``shown`` words, and the words without one."""
    legend = ", ".join(f"{word} {scores[word]:g}" for word in sorted(shown, key=scores.__getitem__))
    if unscored := sorted(set().union(*columns.values()) - scores.keys() - {""}):
        legend += f"; {listing(unscored)} read as missing"
    return Scale(scores, list(columns), legend)


def _scores(ranks: Ranks, seen: Iterable[str]) -> dict[str, float]:
    """Count up the ranks in use, a two-sided scale's on both sides. Other words fall between."""
    used = {ranks[word] for word in seen}
    steps = sorted(used | {-rank for rank in used} if min(ranks.values()) < 0 else used)
    first = 0 if "yes" in ranks else 1
    knots = [min(ranks.values()) - 1, *steps, max(ranks.values()) + 1]
    scores = np.interp(list(ranks.values()), knots, first - 1 + np.arange(len(knots)))
    return dict(zip(ranks, scores.tolist(), strict=True))


def _numbered_scale(columns: dict[Name, set[str]]) -> list[Scale]:
    """Answers that carry their own score, perhaps with bare numbers between them."""
    scores, names = {str(number): float(number) for number in range(11)}, []
    for name, words in columns.items():
        found = {word: _number_of(word) for word in words - _NO_ANSWER if not is_number(word)}
        if found and all(found.values()):
            scores |= {word: float(number or 0) for word, number in found.items()}
            if "0" not in {*words, *found.values()} and words & set(NONE_WORDS):
                scores |= dict.fromkeys(NONE_WORDS, 0.0)
            names.append(name)
    return [Scale(scores, names, "the number in each answer")] if names else []


def _number_of(word: str) -> str | None:
    match = _NUMBERED.fullmatch(word)
    return (match[1] or match[4]) if match and (match[2] or match[3]) in _vocabulary() else None


@cache
def _built_in_scales() -> list[Ranks]:
    ladders = [*_LADDERS, *([_each(step, q) for step in _AMOUNTS] for q in _QUALITIES.split("|"))]
    one_sided = [
        {word.strip(): rank for rank, step in enumerate(ladder) for word in step.split("|")}
        for ladder in ladders
    ]
    return [*(_two_sided(*poles) for poles in _POLES), *one_sided]


def _each(degrees: str, word: str) -> str:
    return "|".join(f"{degree} {word}" for degree in degrees.split("|"))


def _two_sided(against: str, favouring: str) -> Ranks:
    ranks = dict.fromkeys(_MIDDLE.split("|"), 0)
    for low in against.split("|"):
        for high in favouring.split("|"):
            for a, b in ((low, high), (high, low)):
                ranks |= {f"neither {a} {link} {b}": 0 for link in ("nor", "or")}
    for rank, degrees in enumerate(_DEGREES, 1):
        for sign, words in ((-1, against), (1, favouring)):
            for degree in degrees.split("|"):
                for word in words.split("|"):
                    forms = (f"{degree} {word}".strip(), f"{word} {degree}".strip())
                    ranks |= dict.fromkeys(forms, sign * rank)
    return ranks


@cache
def _vocabulary() -> frozenset[str]:
    return frozenset(NONE_WORDS).union(*_built_in_scales())
