"""What a diagnosis reports: the faults of a table, each with its remedy."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from latentgraph._utils.notices import Notice, listing
from latentgraph._utils.schema import Schema
from latentgraph._utils.tables import Names

#: A column with this many distinct values or fewer is a rating, a count or a label.
FEW_LEVELS = 12


@dataclass(frozen=True)
class Finding:
    """One fault of a table, and its remedy."""

    code: str
    #: Two sentences for the user: what is wrong, and what to do about it.
    cause: str
    advice: str
    columns: tuple[Hashable, ...] = ()
    #: The keyword arguments that mend the fault, and the columns that it is safe to leave out.
    settings: dict[str, Any] = field(default_factory=dict)
    drop: tuple[Hashable, ...] = ()
    #: Whether the remedy is right only if the rows are in time order.
    temporal: bool = False
    #: Whether the remedy takes too long to be applied unasked.
    slow: bool = False

    @property
    def notice(self) -> Notice:
        return Notice(self.code, f"{self.cause} {self.advice}", self.columns)


FINDING = Schema(
    Finding, "code", "cause", "advice", "columns", "settings", "drop", "temporal", "slow"
)


@dataclass(frozen=True)
class Diagnosis:
    """The faults that were found in a table, and the settings that mend them.

    :func:`diagnose` and a model's ``diagnose`` method return one.

    Parameters
    ----------
    findings : tuple
        The checks' internal records. Read them through ``notices`` and ``settings``.

    Attributes
    ----------
    notices : list of str
        One for each fault, which names its cause and its remedy. Each also has a ``code`` for the
        kind of fault, and the ``columns`` that it concerns.
    settings : dict
        The keyword arguments of a graphical model that apply those remedies.

    Examples
    --------
    >>> import numpy as np, latentgraph as lg
    >>> rows = np.exp(lg.simulate.walk_summable("chain", 5, random_state=0).sample(1000))
    >>> diagnosis = lg.diagnose(rows)
    >>> [notice.code for notice in diagnosis.notices], diagnosis.settings
    (['skew'], {'copula': True})
    """

    findings: tuple[Finding, ...]

    @property
    def notices(self) -> list[Notice]:
        """A description of each fault, with its cause and its remedy.

        Returns
        -------
        list of str
            Each also has a ``code`` for the kind of fault, and the ``columns`` that it concerns.
        """
        return [finding.notice for finding in self.findings]

    @property
    def settings(self) -> dict[str, Any]:
        """The remedies for all the faults.

        Returns
        -------
        dict
            Keyword arguments for a graphical model. It is empty if no setting is called for.
        """
        return {k: value for finding in self.findings for k, value in finding.settings.items()}

    def __repr__(self) -> str:
        return "\n".join([*self.notices, f"settings: {self.settings}"])


def columns_named(names: Names) -> str:
    """Name columns in a message: ``column 'a'``, or ``columns 'a', 'b'``."""
    return f"column{'s' * (len(names) > 1)} {listing(names)}"
