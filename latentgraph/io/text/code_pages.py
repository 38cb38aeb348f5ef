"""Guess the legacy code page of a few words.

A header is too short for a general detector. Instead, each language's letters give a rough
likelihood. The costs here are negative log-likelihoods, so the lowest wins.
"""

import math
import re

_WESTERN = ("àâçéèêëîïôùûœ", "äöüß", "áéíóúñü", "áâãàçéêíóôõú", "àèéìòù", "åäöæøé", "áéíóúýþðæö")
#: The accented letters of each language that a code page serves.
_ACCENTS = {
    "cp1252": _WESTERN,
    "cp1250": ("áčďéěíňóřšťúůýž", "áäčďéíľňóôšťúýž", "ąćęłńóśźż", "áéíóöőúüű", "čćđšž", "ăâîşţ"),
    "cp1254": ("çğıöşüâİ",),
    "cp1257": ("ąčęėįšųūž", "āčēģīķļņšūž"),
    "mac_roman": _WESTERN,
}
#: The dozen commonest letters of other alphabets.
_ALPHABETS = {
    "cp1251": "оеаинтсрвлкм",
    "cp1253": "αοιετσνηρςκπάίό",
    "cp1255": "יוהלרתמאבשנע",
    "cp1256": "اليمونرتبةعد",
    "cp874": "านรอกเงมยวิั่้",
}
#: The first bytes of everyday characters, as each national standard sets them apart, and the cost
#: of one such character.
_IDEOGRAPHS = {
    "gbk": (range(0xB0, 0xD8), 7.5),
    "cp949": (range(0xB0, 0xC9), 7.0),
    "cp950": (range(0xA4, 0xC7), 7.9),
    "cp932": ((0x82, 0x83, *range(0x88, 0x99)), 7.0),
}
#: Signs that any language may use.
_SIGNS = "°µ²³±€£§·‰—“”℃ー\u00a0\u00d7\u2013\u2018\u2019\uff08\uff09"
#: The cost of such a sign; of a common and an uncommon letter of an alphabet; the extra cost of a
#: character in an odd position; and the cost of one that the language does not have.
_SIGN_COST, _COMMON_COST, _UNCOMMON_COST, _MISPLACED_COST, _FOREIGN_COST = 3.0, 2.7, 4.6, 4.0, 10.0
#: The prior against any code page but cp1252, and how close in cost a rival must be to be named.
_NON_WESTERN_COST, _RIVAL_MARGIN = 2.0, 5.0


def likely_code_pages(text: bytes) -> dict[str, str]:
    """Map the likeliest code page, and up to three near rivals, to how one word reads in each."""
    first = re.search(rb"[\x80-\xff]", text)
    start = max(first.start() - 20, 0) if first else 0
    cells = re.split(rb"[\x00-/:-?]+", text[start : start + (1 << 14)])
    words = [word[:200] for word in dict.fromkeys(cells) if not word.isascii()][:100]
    costs = {page: _cost(b" ".join(words), page) for page in (*_ACCENTS, *_ALPHABETS, *_IDEOGRAPHS)}
    readings: dict[tuple[str, ...], str] = {}
    for page in sorted(costs, key=costs.__getitem__):
        if costs[page] < min(costs.values()) + _RIVAL_MARGIN:
            readings.setdefault(tuple(word.decode(page, "replace") for word in words), page)
    spellings = list(zip(*readings, strict=True))
    most_distinct = max(spellings, key=lambda ways: len(set(ways)))
    return dict(list(zip(readings.values(), most_distinct, strict=True))[:4])


def _cost(words: bytes, page: str) -> float:
    """The cost of the words in a code page, under the language that suits them best."""
    text, totals = f" {words.decode(page, 'replace')} ", []
    for accents in _ACCENTS.get(page, [""]):
        total = 0.0 if page == "cp1252" else _NON_WESTERN_COST
        for before, letter, after in zip(text, text[1:], text[2:], strict=False):
            if letter in _SIGNS:
                total += _SIGN_COST + _MISPLACED_COST * (before.isalpha() and after.isalpha())
            elif not letter.isascii():
                total += _letter_cost(letter, page, accents)
                total += _MISPLACED_COST * (letter.isupper() and before.islower())
                total += _MISPLACED_COST * _is_out_of_place(before + after, page)
        totals.append(total)
    return min(totals)


def _is_out_of_place(neighbours: str, page: str) -> bool:
    """Whether a letter's two neighbours are unlikely for it.

    Accented letters stand among ASCII letters, and the letters of other scripts among their own.
    """
    is_in_word = any(letter.isascii() and letter.isalpha() for letter in neighbours)
    if page in _ACCENTS:
        return not is_in_word
    return is_in_word or (page in _ALPHABETS and neighbours.isascii())


def _letter_cost(letter: str, page: str, accents: str) -> float:
    """The cost of a letter beyond ASCII. In a Latin page, ``accents`` are its language's own."""
    if letter == "\ufffd":  # the page has no such character
        return 2 * _FOREIGN_COST
    if page in _ACCENTS:
        return math.log(len(accents)) if {letter, letter.lower()} & set(accents) else _FOREIGN_COST
    if page in _ALPHABETS:
        if letter.lower() in _ALPHABETS[page]:
            return _COMMON_COST + letter.isupper()
        return _UNCOMMON_COST + letter.isupper() if "\u0370" < letter < "\u2000" else _FOREIGN_COST
    (leads, cost), code = _IDEOGRAPHS[page], letter.encode(page, "replace")
    is_extension = page in ("gbk", "cp949") and code[-1] < 0xA1
    return cost if code[0] in leads and not is_extension else _FOREIGN_COST + _MISPLACED_COST
