"""Tell the variables from the columns that only say which row it is: dates, labels, row numbers.

To set a real variable aside is worse than to keep an identifier. So a column of numbers is set
aside only if its name says so as a whole word and its values agree, or if its values show a pattern
that no measurement has. Being sorted is no such pattern.
"""

import re
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from latentgraph._utils.notices import listing
from latentgraph._utils.quoting import quoted_flag
from latentgraph.io import ratings, times
from latentgraph.io.records import Name, Table, sample_rows
from latentgraph.io.text import cells

#: The kinds of role, as a notice words them.
TIME, LABELS, ROW_NUMBERS, EMPTY = "dates or times", "labels", "row numbers", "empty"
IDENTIFIERS, INDEX, BOOKKEEPING = "identifiers", "the index", "survey bookkeeping"
COUNTERS, SEVERAL_ANSWERS = "counters of time", "several answers in a cell"

# The patterns below must match the whole of a name, as ``normalised`` gives it.
#: What pandas and R call an index that had no name.
_UNNAMED_INDEX = re.compile(r"unnamed: ?0(\.\d+)?|__index_level_\d+__|\.\.\.1")
_ROW_NUMBER = re.compile(r"#|index|idx|row(names?|_?(id|no|num|number))?|no\.?|nr\.?|obs|seq")
PERSON = re.compile(r"(subj(ect)?|participant|respondent|patient|person|user)(_?(id|no|nr))?|id")
#: Whole numbers under these names are labels, even if they repeat.
_LABEL = re.compile(rf"(.*_)?id|id_\D.*|sample(id)?|(?!person$|user$)({PERSON.pattern})")
#: Whole numbers under these names are identifiers if they all differ.
_SERIAL_NUMBER = re.compile(
    r"(.*_)?(no\.?|nr\.?|code|key|serial|seqn?)|case|record|num|number|(pat|hh|[psu])id"
    r"|(.*_)?(case|record|serial|sample|subject|participant|patient|person|student|emp(loyee)?"
    r"|cust(omer)?|client|member|household|account|order|invoice|ticket|item|product|id)"
    r"_?(id|no|nr|num|number|code|key)"
)
#: A column with such a name is never set aside for the pattern of its values alone.
_QUANTITY = re.compile(
    r"(.*_)?(age|rank(ing)?|position|score|dose|temp(erature)?|depth|height|weight|length|size"
    r"|distance|speed|price|income|count|total|cum(ulative)?|level)s?(_.*)?"
)
_DATE = re.compile(r"date|datetime|timestamp|datum")
_MENTIONS_DATE = re.compile(rf"(?!.*to_date)(.*_)?({_DATE.pattern})(_.*)?")
CLOCK = re.compile(
    r"(t|ts|time|zeit|epoch|unix|unixtime|elapsed|year|month|week|day|hour|seconds?|step|frame)"
    r"(_?[(\[]?(s|ms|us|ns|sec|min|h|utc|unix|stamp|epoch|time)[)\]]?)?"
)
_MENTIONS_TIME = re.compile(r"(.*_)?(time|date|elapsed|(week|day|hour|minute|second)s?)(_.*)?")
#: The numbers of the days and the prompts in a diary study, and the like.
_OCCASION = re.compile(
    r"(day|week|beep|prompt|ping|signal|occasion|wave|visit|session|trial|obs|measurement)"
    r"_?(no|nr|num|number|index|idx)|beep|prompt|occasion"
)
_CALENDAR_ABBREVIATIONS = {
    **{"yy": "year", "yyyy": "year", "yr": "year", "mm": "month", "mo": "month"},
    **{"dd": "day", "dy": "day", "hh": "hour", "mn": "minute", "ss": "second"},
}
#: The largest value of each calendar unit. Loggers write the day of the year, and hours as hhmm.
_CALENDAR_LIMITS = dict(zip(times.CALENDAR, (9999, 12, 366, 2400, 60, 60), strict=True))

# These three are matched without any punctuation.
#: Names that show that a survey tool wrote the file.
_SURVEY_TOOL = re.compile(
    r"respon(se|dent)id|collectorid|(recorded|submit)date|lastpage|(user|start)language"
    r"|distributionchannel|surveyidentifier"
)
#: In such a file, these names are the tool's bookkeeping wherever they stand.
_SURVEY_METADATA = re.compile(
    r"ipaddr(ess)?|durationinseconds|location(latitude|longitude|accuracy)|recipient.*"
    r"|external(data)?reference|customdata\d*|(interview|group)time\d*"
    r"|.*(firstclick|lastclick|pagesubmit|clickcount|captchascore|fraudscore|duplicatescore)"
)
#: These could also be questions, so they must stand in one block with the tool's own columns.
_POSSIBLE_METADATA = re.compile(
    r"(start|end|submit|recorded)(date|time)|status|progress|finished|completed?|seed"
    r"|duration(in)?(s|sec|seconds|minutes)?|latitude|longitude|accuracy|time(taken|spent)"
)

#: A variable seldom counts up by exactly one for this many steps.
_FEWEST_STEPS = 8
#: Looser patterns, such as having no ties, are evidence only in this many rows.
_FEWEST_ROWS = 20
#: Whole numbers are identifiers if chance would have given this many ties, and there is none.
_EXPECTED_TIES = 12
#: A column that correlates this well with the date says nothing but the time.
_CLOCK_CORRELATION = 0.999
#: The form of a date column is judged from this many cells, and advice from this many.
_DATE_CELLS, _ADVICE_CELLS = 300, 2000
#: The longest rating scale for which ``--order`` is suggested: 0 to 10.
_MOST_LEVELS = 11


@dataclass(frozen=True)
class Role:
    """Why a column is not a variable."""

    kind: str
    #: 1 for times that run forward, -1 for backward, and 0 otherwise.
    direction: int = 0
    #: How a time is written; see ``times.Part``.
    form: str = ""
    #: How the user could make the column a variable.
    advice: str = ""


#: The role of each column that is not a variable, by its position.
_Aside = dict[int, Role]


@dataclass(frozen=True)
class Roles:
    """What the first rows of a table show about its columns."""

    #: The columns that are not variables, by position.
    aside: dict[int, Role]
    #: The rating scales of the variables that are answered in words.
    scales: list[ratings.RatingScale]
    #: The variables that have no value in the first rows.
    without_values: list[int]
    #: The variables that hold "None" beside counts from 1 up, with the words of each in order.
    counts_with_none: dict[int, list[str]]

    def of_kind(self, *kinds: str) -> list[int]:
        """The positions of the columns of these kinds, kind by kind."""
        return [j for kind in kinds for j, role in self.aside.items() if role.kind == kind]


def find_roles(table: Table) -> Roles:
    """Judge each column by its name and its first rows."""
    options, length = table.options, sample_rows(len(table.names))
    if table.n_examined is not None:
        table = replace(table, names=table.names[: table.n_examined])
        if not table.names:
            return Roles({}, [], [], {})
    sample = [column[:length] for column in table.sample[: len(table.names)]]
    values, is_word = cells.to_floats(sample, options.na, options.decimal)
    n_numbers, n_words = (~np.isnan(values)).sum(axis=0), np.sum(is_word, axis=0)
    names = [normalised(name) for name in table.names]
    aside, n_filled = {}, n_numbers + n_words
    several = _multiple_choice_columns(sample, values, is_word) if options.decimal is None else []
    is_censored = cells.censored_columns(sample, values, is_word)
    for j, name in enumerate(table.names):
        if j in several:
            advice = "If the comma marks decimals, say so (--decimal ,)."
            aside[j] = Role(SEVERAL_ANSWERS, advice=advice)
        elif n_words[j] > n_numbers[j] and not is_censored[j]:
            aside[j] = _role_of_text(sample[j].filter(is_word[:, j]))
        elif not n_numbers[j]:
            if name == "" or (name == j and not n_filled[j:].any() and _is_blank(sample[j])):
                aside[j] = Role(EMPTY)
        elif role := _role_of_numbers(names[j], values[:, j], is_first=not n_filled[:j].any()):
            aside[j] = role
    aside |= _calendar_columns(names, values)
    aside = {j: Role(INDEX) for j, name in enumerate(table.names) if name in table.index} | aside
    for j in _survey_columns(names, aside):
        # Respondents in the order of their answers are no time series.
        is_time = j in aside and aside[j].kind == TIME
        aside[j] = replace(aside[j], direction=0) if is_time else Role(BOOKKEEPING)
    aside |= _identifier_by_values(names, values, aside)
    empty = [j for j in np.flatnonzero(n_filled == 0).tolist() if j not in aside]
    roles = Roles(dict(sorted(aside.items())), [], empty, _counts_with_none(sample, values, aside))
    roles = _with_copies_of_clock(roles, table, names, values)
    with_words = np.flatnonzero(n_words).tolist()
    with_words = [j for j in with_words if j not in aside or aside[j].kind == LABELS]
    return _with_scales(roles, table, sorted({*with_words, *roles.counts_with_none}))


def normalised(name: Name) -> str:
    """A name in lower case with underscores between its words: ``sampleID`` is ``sample_id``."""
    text = re.sub(r"(?<=[a-z])(?=(I[Dd]|No|Nr)$)", "_", str(name))
    return re.sub(r"(?<=[^\W_])[ _.-]+(?=[\w(\[])", "_", text).lower()


def find_clock(table: Table, roles: Roles) -> list[times.Part]:
    """The columns that together give each row's time, the coarsest first."""
    parts: dict[str, times.Part] = {}
    # A constant date, such as the start of an export, serves only if there is no other.
    for j in sorted(roles.of_kind(TIME), key=lambda j: len(table.sample[j].unique()) == 1):
        parts.setdefault(roles.aside[j].form, times.Part(table.names[j], roles.aside[j].form))
    finer = ["time of day"] if "time of day" in parts else times.CALENDAR[3:]
    within_day = [parts[form] for form in finer if form in parts]
    if date := next((part for part in parts.values() if part.is_date), None):
        column = table.sample[table.names.index(date.name)][:_DATE_CELLS]
        first = times.instants([date], [column], None).dropna()
        return [date, *within_day] if (first == first.normalize()).all() else [date]
    if "year" in parts and "month" in parts:
        return [parts[unit] for unit in times.CALENDAR[:3] if unit in parts] + within_day
    return [parts["clock"]] if "clock" in parts else within_day or list(parts.values())[:1]


def _is_blank(column: pa.Array) -> bool:
    """Whether a column has nothing at all, not even a mark for a missing value."""
    return all(isinstance(cell, str) and not cell.strip() for cell in column.to_pylist())


def _is_whole(values: np.ndarray) -> bool:
    """Whether all values are present and are whole numbers."""
    return bool(np.isfinite(values).all() and not (values % 1).any())


def _role_of_text(column: pa.Array) -> Role:
    """A column of text holds dates if most of its cells look like dates, and otherwise labels."""
    texts = column[:_DATE_CELLS].to_pylist()
    dates = [text for text in texts if cells.looks_like_date(text)]
    if len(dates) <= len(texts) / 2:
        return Role(LABELS)
    form = times.text_form(dates)
    instants = times.instants([times.Part("", form)], [pa.array(dates)], None)
    return Role(TIME, times.direction(times.as_numbers(instants)), form)


def _role_of_numbers(name: str, values: np.ndarray, *, is_first: bool) -> Role | None:
    """The role of a column of numbers, judged by itself; None for a variable."""
    values = values[np.abs(values) < 1e30]  # without gaps, infinities and overflow codes
    if not len(values):
        return None
    compact = times.compact_form(values)
    if _is_named_time(name, values) or (compact and len(np.unique(values)) > 3):
        return Role(TIME, times.direction(values), compact or times.unix_unit(values) or "clock")
    if _UNNAMED_INDEX.fullmatch(name) or (not name and is_first):
        return Role(ROW_NUMBERS)
    if not _is_whole(values):
        return None
    steps, is_quantity = np.diff(values), _QUANTITY.fullmatch(name)
    if len(steps) >= _FEWEST_STEPS and (steps == 1).all() and not is_quantity:
        return Role(ROW_NUMBERS)
    if _ROW_NUMBER.fullmatch(name) and (steps > 0).all():
        return Role(ROW_NUMBERS)
    if _LABEL.fullmatch(name) and not (is_quantity and name.startswith("id_")):
        return Role(LABELS)
    if len(values) < _FEWEST_ROWS:
        return None
    # A counter mostly goes up by one, and now and then skips or starts again.
    if _OCCASION.fullmatch(name) and (steps == 1).sum() > np.count_nonzero(steps) / 2:
        return Role(COUNTERS)
    if is_first and _SERIAL_NUMBER.fullmatch(name) and len(np.unique(values)) == len(values):
        return Role(IDENTIFIERS)
    return None


def _is_named_time(name: str, values: np.ndarray) -> bool:
    """Whether a column's name speaks of time, and its values bear that out.

    A "time" that does not run one way is a measurement, and so is a "date_difference" whose values
    are no dates.
    """
    if _DATE.fullmatch(name):
        return True
    if _MENTIONS_DATE.fullmatch(name):
        # Years, perhaps with a fraction, and the day numbers of spreadsheets from 1954 to 2064.
        ranges = ((1800, 2100), (20_000, 60_000))
        is_in_range = any(low <= values.min() and values.max() <= high for low, high in ranges)
        if is_in_range or times.compact_form(values) or times.unix_unit(values):
            return True
    elif not CLOCK.fullmatch(name):
        return False
    steps = np.diff(values)
    return bool(len(steps) > 2 and steps.any() and ((steps >= 0).all() or (steps < 0).all()))


def _calendar_columns(names: list[str], values: np.ndarray) -> _Aside:
    """The columns of year, month, day and so on, if the table has two or more of them."""
    leading = [_CALENDAR_ABBREVIATIONS.get(name.lstrip("#"), name) for name in names[:8]]
    if "year" in leading and "day" in leading:  # alone, "mm" may be rainfall
        if leading.count("month") > 1:  # "MM" and then "mm"
            leading[len(leading) - 1 - leading[::-1].index("month")] = "minute"
        names = leading + names[8:]
    parts = [names.index(unit) for unit in times.CALENDAR if unit in names]
    parts = [j for j in parts if not (np.abs(values[:, j]) > _CALENDAR_LIMITS[names[j]]).any()]
    if len(parts) < 2 or not _is_whole(values[:, parts]):
        return {}
    direction = times.direction(values[:, parts] @ 100.0 ** -np.arange(len(parts)))
    return {j: Role(TIME, direction, names[j]) for j in parts}


def _survey_columns(names: list[str], aside: _Aside) -> list[int]:
    """The columns that a survey tool adds to the answers, if there are three or more."""
    bare = [re.sub(r"[\W_]+", "", name) for name in names]
    found = {j for j, name in enumerate(bare) if _SURVEY_TOOL.fullmatch(name)}
    if not found:
        return []
    found |= {j for j, name in enumerate(bare) if _SURVEY_METADATA.fullmatch(name)}
    possible = {j for j, name in enumerate(bare) if _POSSIBLE_METADATA.fullmatch(name)}
    for _, group in groupby(range(len(names)), {*found, *possible, *aside}.__contains__):
        if found & (block := set(group)):
            found |= block & possible
    return sorted(found) if len(found) > 2 else []


def _identifier_by_values(names: list[str], values: np.ndarray, aside: _Aside) -> _Aside:
    """The first or last column of numbers, if its values look like a key and no near ones do.

    A table whose rows are already keyed by time needs no other key.
    """
    left = [j for j in range(len(names)) if j not in aside]
    keys = [j for j in {*left[:4], *left[-4:]} if _looks_like_key(values[:, j])]
    if len(left) < 2 or len(keys) != 1 or (key := keys[0]) not in (left[0], left[-1]):
        return {}
    is_keyed = any(role.kind == TIME and (j < key or key > left[0]) for j, role in aside.items())
    return {} if is_keyed or _QUANTITY.fullmatch(names[key]) else {key: Role(IDENTIFIERS)}


def _looks_like_key(values: np.ndarray) -> bool:
    """Whether these are whole numbers that lie too close together to all differ by chance."""
    n = len(values)
    if n < _FEWEST_ROWS or not _is_whole(values) or len(np.unique(values)) < n:
        return False
    steps = np.diff(values)
    if (steps > 0).all():  # a running total never ties either, but seldom goes up by just one
        return bool((steps == 1).mean() > 0.5)
    # The birthday problem: n draws from m values give about n² / 2m ties.
    n_possible = 2 * np.ptp(np.quantile(values, [0.25, 0.75]))
    return bool(n * n / (2 * n_possible) > _EXPECTED_TIES)


def _with_copies_of_clock(
    roles: Roles, table: Table, names: list[str], values: np.ndarray
) -> Roles:
    """Also set aside columns such as "study_day" or "time_norm" that only restate the date."""
    named = [j for j, name in enumerate(names) if _MENTIONS_TIME.fullmatch(name)]
    named = [j for j in named if j not in roles.aside and not _QUANTITY.fullmatch(names[j])]
    if not named or not (clock := find_clock(table, roles)):
        return roles
    columns = [table.sample[table.names.index(part.name)][: len(values)] for part in clock]
    dates = times.instants(clock, columns, table.options.decimal)
    if not isinstance(dates, pd.DatetimeIndex):
        return roles
    copies = {j: Role(COUNTERS) for j in named if _is_linear_in_time(values[:, j], dates)}
    return replace(roles, aside=dict(sorted((roles.aside | copies).items())))


def _is_linear_in_time(values: np.ndarray, dates: pd.DatetimeIndex) -> bool:
    """Whether values are a linear function of the time or of the day, until either starts again."""
    known = np.isfinite(values) & dates.notna()
    values, dates = values[known], dates[known]
    moments, days = times.as_numbers(dates), times.as_numbers(dates.normalize())
    n = np.append((np.diff(values) < 0) | (np.diff(moments) < 0), True).argmax() + 1
    if n < _FEWEST_ROWS or len(np.unique(values[:n])) < 3:
        return False
    clocks = [clock[:n] - clock[0] for clock in (moments, days) if clock[n - 1] > clock[0]]
    return any(np.corrcoef(values[:n], clock)[0, 1] > _CLOCK_CORRELATION for clock in clocks)


def _multiple_choice_columns(
    sample: list[pa.Array], values: np.ndarray, is_word: np.ndarray
) -> list[int]:
    """The columns that list the options that were ticked, where "1,3" does not mean 1.3."""
    texts = [j for j, column in enumerate(sample) if cells.is_text(column) and len(column)]
    if not texts:
        return []
    flat, shape = pa.concat_arrays([sample[j] for j in texts]), (len(texts), -1)
    is_list = cells.matches(flat, r"^\s*[1-9][0-9]?([,;|] ?[1-9][0-9]?)+\s*$").reshape(shape)
    is_decimal = cells.matches(flat, r"^\s*-?[0-9]+,[0-9]+\s*$").reshape(shape)
    found, has_decimal_commas = {}, bool((is_decimal & ~is_list).any())
    for k in np.flatnonzero(is_list.any(axis=1)):
        j = texts[k]
        listed = sample[j].filter(is_list[k]).to_pylist()
        ticked = [list(map(int, re.findall(r"\d+", text))) for text in listed]
        single = values[~is_list[k] & np.isfinite(values[:, j]), j]
        if not (is_word[:, j] & ~is_list[k]).any() and _are_options(ticked, single):
            found[j] = bool((is_list[k] & ~is_decimal[k]).any())
        else:
            has_decimal_commas |= bool(is_decimal[k].any())
    return [j for j, is_certain in found.items() if is_certain or not has_decimal_commas]


def _are_options(ticked: list[list[int]], single: np.ndarray) -> bool:
    """Whether lists such as "1,3" are ticked options, and not numbers with a decimal comma.

    Options rise within each list, and are about the same small numbers as the ``single`` answers.
    """
    in_order = all(options == sorted(set(options)) for options in ticked)
    if not in_order or not len(single) or not _is_whole(single) or single.max() > 99:
        return False
    are_halves = all(options[1:] == [5] for options in ticked)
    return not are_halves and len(ticked) > 1 and max(map(max, ticked)) <= single.max() + 2


def _counts_with_none(
    sample: list[pa.Array], values: np.ndarray, aside: _Aside
) -> dict[int, list[str]]:
    """The columns of "None", 1, 2 and so on, where "None" may mean zero as well as missing."""
    found = {}
    least, greatest = (f.reduce(values, axis=0, initial=np.nan) for f in (np.fmin, np.fmax))
    is_small_count = (least == 1) & (greatest < _MOST_LEVELS) & np.isnan(values).any(axis=0)
    for j in np.flatnonzero(is_small_count).tolist():
        if j not in aside and cells.is_text(sample[j]):
            texts = [text.strip() for text in sample[j].drop_null().unique().to_pylist()]
            words = [text for text in texts if text.lower() in cells.NONE_WORDS]
            if words and _is_whole(values[~np.isnan(values[:, j]), j]):
                found[j] = [words[0], *map(str, range(1, int(greatest[j]) + 1))]
    return found


def _with_scales(roles: Roles, table: Table, with_words: list[int]) -> Roles:
    """Make variables of the columns whose words are on a rating scale, and advise on the rest."""
    options, aside = table.options, dict(roles.aside)
    columns = dict(zip(with_words, table.preview(with_words), strict=True))
    distinct = {j: pc.unique(pc.utf8_trim_whitespace(c)).drop_null() for j, c in columns.items()}
    few = {j: v.to_pylist() for j, v in distinct.items() if len(v) <= ratings.MOST_WORDS}
    found = ratings.find_scales({table.names[j]: few[j] for j in few}, options.order, options.na)
    scored = {name for scale in found for name in scale.columns}
    for j in aside.keys() & columns.keys():
        if table.names[j] in scored:
            del aside[j]
        else:
            aside[j] = Role(LABELS, advice=_advice(table, j, columns[j], few.get(j, [])))
    unscored = {j: v for j, v in roles.counts_with_none.items() if table.names[j] not in scored}
    return replace(roles, aside=aside, scales=found, counts_with_none=unscored)


def _advice(table: Table, j: int, column: pa.Array, distinct: list[str]) -> str:
    """How a column of labels could become a variable, if it looks as if it might be one."""
    some = column.take(np.arange(0, len(column), len(column) // _ADVICE_CELLS + 1))
    values, is_word = cells.to_floats([some], table.options.na, table.options.decimal)
    numbers = values[np.isfinite(values)]
    words, counts = some.filter(is_word[:, 0]).value_counts().flatten()
    counts = np.asarray(counts)
    if len(np.unique(numbers)) > min(len(words), 10) or len(numbers) > len(some) / 4:
        commonest = words.take(np.argsort(-counts, kind="stable")).to_pylist()
        texts = [text.strip() for text in commonest]
        return (
            f"{table.names[j]!r} has numbers, but more cells such as "
            f"{listing((text[:30] for text in texts), 3)}. If these stand for missing values, say "
            f"so ({' '.join(map(cells.na_flag, texts[:3]))})."
        )
    # Among words, "None" is the lowest answer, and so is "-" among plus signs.
    lowest = {*cells.NONE_WORDS, *["-"] * ("+" in distinct)} - {*map(str.lower, table.options.na)}
    answers = [text for text in distinct if text.lower() in lowest]
    n_recurring = (counts > 1).sum() + len(answers)
    answers += [text for text in distinct if text.lower() not in cells.MISSING]
    answers = list({ratings.spelling(text): text for text in answers}.values())
    if n_recurring < 2 or not 1 < len(answers) <= min(_MOST_LEVELS, len(column) / 3):
        return ""
    return (
        f"If the words of {table.names[j]!r} have an order, give them from lowest to highest "
        f"({order_flag(answers)})."
    )


def order_flag(words: list[str]) -> str:
    """The ``--order`` flag for these words. Its value is read as one line of a CSV file."""
    fields = ('"{}"'.format(w.replace('"', '""')) if re.search('[,"]', w) else w for w in words)
    return quoted_flag("--order", ",".join(fields))
