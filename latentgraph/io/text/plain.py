"""A compiled parser for blocks of bare numbers, several times faster than a general one.

It gives up at the first thing that it does not know, and the block then goes to Arrow. A number is
read as whole digits times a power of ten. If both are exact floats, one division gives the result
(Clinger's fast path). Otherwise they are multiplied in 128 bits, as in the Eisel-Lemire algorithm.
"""

import math
from fractions import Fraction
from functools import cache

import numpy as np
import pyarrow as pa

from latentgraph._utils.jit import kernel

_NEWLINE, _QUOTE, _PLUS, _MINUS, _ZERO, _LOWER_E, _UPPER_E = b'\n"+-0eE'
#: Powers of ten up to this keep every number within the range that the moments accept.
_LARGEST_EXPONENT = 100
#: Any whole number of this many digits fits in 64 bits.
_MOST_DIGITS = 19
#: The powers of ten that a float holds exactly.
_EXACT_POWERS = np.array([float(10**k) for k in range(23)])


def parse_plain(
    block: bytes,
    count: int,
    width: int,
    keep: list[int],
    verbatim: list[int],
    delimiter: str,
    decimal: str | None,
) -> tuple[np.ndarray, list[pa.Array]] | None:
    """Parse ``count`` lines into the ``keep`` columns as numbers and the ``verbatim`` ones as text.

    Returns None unless every kept cell is a bare number or empty, and every line has a number.
    Without a ``decimal`` mark, only whole numbers pass.
    """
    if not block.endswith(b"\n") or delimiter in f"0123456789+-eE{decimal or ''}":
        return None
    targets = np.full(width, -1)
    targets[keep], targets[verbatim] = np.arange(len(keep)), -2 - np.arange(len(verbatim))
    values, spans = np.empty((count, len(keep))), np.empty((len(verbatim), 2, count), np.int32)
    text, mark = np.frombuffer(block, np.uint8), ord(decimal) if decimal else -1
    if not _parse(text, targets, ord(delimiter), mark, *_powers_of_ten(), values, spans):
        return None
    return values, [_text_column(text, *span) for span in spans]


def _text_column(text: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> pa.Array:
    """The cells between these byte offsets as an Arrow column, without their quotes."""
    quoted = text[starts] == _QUOTE
    starts, lengths = starts + quoted, stops - starts - 2 * quoted
    offsets = np.append(0, lengths.cumsum()).astype(np.int32)
    data = text[np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])]
    return pa.StringArray.from_buffers(len(starts), pa.py_buffer(offsets), pa.py_buffer(data))


@cache
def _powers_of_ten() -> tuple[np.ndarray, np.ndarray]:
    """Each power of ten as its leading 128 bits, in two 64-bit words.

    The second array has the power of two by which the upper word must be multiplied.
    """
    words, multipliers = [], []
    for k in range(-_LARGEST_EXPONENT, _LARGEST_EXPONENT + 1):
        shift = math.floor(k * math.log2(10)) - 127
        words.append(divmod(int(Fraction(10) ** k / Fraction(2) ** shift), 1 << 64))
        multipliers.append(2.0 ** (shift + 64))
    return np.array(words, np.uint64), np.array(multipliers)


@kernel
def _parse(
    text: np.ndarray,
    targets: np.ndarray,
    delimiter: int,
    mark: int,
    words: np.ndarray,
    multipliers: np.ndarray,
    values: np.ndarray,
    spans: np.ndarray,
) -> bool:
    """Fill ``values`` and ``spans`` from the text, and return whether all of it could be parsed.

    ``targets`` has an entry for each column: its place in ``values`` if it is 0 or more, -1 to skip
    it, or -2 - k to record its cells' byte offsets in ``spans[k]``. ``mark`` is the decimal mark.
    """
    # Every scan stops at a line feed, and the text ends in one, so no index runs past it.
    # Unsigned indices spare numba its test for negative ones.
    one, ten, zero = np.uint64(1), np.uint64(10), np.uint64(_ZERO)
    at, width = np.uint64(0), len(targets)
    for row in range(len(values)):
        filled = False
        for column in range(width):
            end = _NEWLINE if column == width - 1 else delimiter
            target = targets[column]
            if target < 0:
                first, at = at, _end_of_text_cell(text, at, delimiter)
                if target < -1:
                    spans[-2 - target, 0, row], spans[-2 - target, 1, row] = first, at
            elif text[at] == end:
                values[row, target] = np.nan
            else:
                negative = text[at] == _MINUS
                at += np.uint64(negative)
                first, digits, exponent = at, np.uint64(0), 0
                while np.uint64(text[at]) - zero < ten:
                    digits, at = digits * ten + (np.uint64(text[at]) - zero), at + one
                length = int(np.int64(at - first))
                if text[at] == mark:
                    at = point = at + one
                    while np.uint64(text[at]) - zero < ten:
                        digits, at = digits * ten + (np.uint64(text[at]) - zero), at + one
                    exponent = -int(np.int64(at - point))
                    length -= exponent
                if not length or (
                    length > _MOST_DIGITS and _has_too_many_digits(text, first, length, mark)
                ):
                    return False
                if text[at] == _LOWER_E or text[at] == _UPPER_E:
                    at, power = _exponent(text, at + one)
                    exponent += power
                if abs(exponent) > _LARGEST_EXPONENT:
                    return False
                if digits < np.uint64(1 << 53) and -22 <= exponent <= 0:  # Clinger's fast path
                    value = np.int64(digits) / _EXACT_POWERS[-exponent]
                else:
                    k = _LARGEST_EXPONENT + exponent
                    value = _rounded_product(digits, words[k, 0], words[k, 1]) * multipliers[k]
                values[row, target], filled = value * (1 - 2 * negative), True
            if text[at] != end:
                return False
            at += one
        if not filled:
            return False
    return True


@kernel
def _end_of_text_cell(text: np.ndarray, at: np.uint64, delimiter: int) -> np.uint64:
    """The end of a cell that is not kept. A quote anywhere but around it stops the scan early."""
    one = np.uint64(1)
    if text[at] == _QUOTE:
        end = at + one
        while text[end] != _QUOTE and text[end] != _NEWLINE:
            end += one
        return end + one if text[end] == _QUOTE else at
    while text[at] != delimiter and text[at] != _NEWLINE and text[at] != _QUOTE:
        at += one
    return at


@kernel
def _has_too_many_digits(text: np.ndarray, first: np.uint64, length: int, mark: int) -> bool:
    """Whether a number's digits overflow 64 bits, even without its leading zeros."""
    while text[first] == _ZERO or text[first] == mark:
        length -= text[first] == _ZERO
        first += np.uint64(1)
    return length > _MOST_DIGITS


@kernel
def _exponent(text: np.ndarray, at: np.uint64) -> tuple[np.uint64, int]:
    """Where the exponent at ``at`` ends, and its value, which is huge if it has no digit."""
    one, sign = np.uint64(1), -1 if text[at] == _MINUS else 1
    if text[at] == _MINUS or text[at] == _PLUS:
        at += one
    first, power = at, 0
    while _ZERO <= text[at] <= _ZERO + 9 and power < 1000:
        power, at = 10 * power + int(np.int64(text[at])) - _ZERO, at + one
    return at, sign * power if at > first else 1 << 40


@kernel
def _rounded_product(digits: np.uint64, upper: np.uint64, lower: np.uint64) -> float:
    """``digits * (upper + lower / 2**64)``, kept to 128 bits and then rounded once."""
    if not digits:
        return 0.0
    one, scale = np.uint64(1), 2.0**65
    while digits < one << np.uint64(63):
        digits, scale = digits << one, scale / 2
    low = digits * upper + _high_word(digits, lower)
    high = _high_word(digits, upper) + np.uint64(low < digits * upper)
    # The last bit stands for all that is cut off, so that only a true tie rounds to even.
    return np.int64(high >> one | high & one | np.uint64(low != 0)) * scale


@kernel
def _high_word(a: np.uint64, b: np.uint64) -> np.uint64:
    """The upper half of a 128-bit product."""
    half, mask = np.uint64(32), np.uint64(0xFFFFFFFF)
    first = (a >> half) * (b & mask) + ((a & mask) * (b & mask) >> half)
    second = (a & mask) * (b >> half) + (first & mask)
    return (a >> half) * (b >> half) + (first >> half) + (second >> half)
