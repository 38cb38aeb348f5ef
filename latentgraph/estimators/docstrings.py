"""The numpydoc entries that the graphical models share, and the decorator that fills them in."""

import inspect
import re
import textwrap
from typing import Any, TypeVar

from latentgraph._utils.tables import MAX_FEATURES

_Model = TypeVar("_Model", bound=type)

_PARAMETERS = f"""
rank : "auto" or int, default="auto"
    The number of hidden factors; ``"auto"`` chooses it from the data. More factors explain
    more of the correlation, and leave fewer edges. The factors are not shrunk. The problem is
    not convex, so ``dual_gap_`` certifies the sparse part given the loadings.
mu : float or None, default=None
    Solve the convex problem instead, with the penalty ``mu * tr(low_rank)``. A larger value
    gives fewer and weaker factors. ``dual_gap_`` then certifies both parts. It cannot be
    given together with a number for ``rank``.
standardize : bool, default=True
    Penalise on the correlation scale, so that the units of the columns never change the graph.
    Results are in the data's units either way.
penalty_weights : array or data frame of shape (p, p) or None, default=None
    A multiplier of each pair's penalty. A larger one makes that edge less likely: 0 leaves it
    unpenalised, and ``inf`` forbids it.
sources : column, list of columns or None, default=None
    Columns, such as regulators, of which every edge must have one. Tests and the ranking then
    cover only such pairs. The other columns' dependence on each other is still fitted, and is
    in ``precision_``, so that no false edge has to stand in for it.
assume_centered : bool, default=False
    Take the mean to be zero, instead of estimating it.
halflife : float, "auto" or None, default=None
    Forget old rows: a row's weight halves each time this many further rows arrive. A shorter
    half-life follows a change sooner, but has fewer rows' worth of evidence and so finds
    fewer edges. None forgets nothing. "auto" keeps all rows while the stream is steady, drops
    those before a sudden change (see ``changes``), and picks a half-life during a drift.
time_series : bool, default=False
    Treat the rows as being in time order. Selection and tests then allow for autocorrelation,
    which lowers the effective sample size.
robust : bool, default=False
    Treat outlying cells as missing, and give outlying rows less weight.
copula : bool, default=False
    Fit a Gaussian copula (the nonparanormal model), which suits any mixture of skewed, ordinal
    and binary columns.
missing : "pairwise" or "em", default="pairwise"
    How to treat missing values: by pairwise deletion, or by the EM algorithm, which is also
    right when missingness depends on other columns. ``robust`` and any regressors
    (``covariates``, ``trend``, ``period``, ``lags``) always use EM.
missing_values : number, list, dict by column or None, default=None
    Codes that stand for a missing value, such as -200. NaN is always missing.
prepare : "log", "diff", "logdiff", "clr" or None, default=None
    Fit the logarithms, the changes from row to row, or the changes of the logarithms. "clr" is for
    counts or shares of a whole, such as sequencing reads. It takes centred log-ratios, and gives
    the graph of the log amounts behind them, whatever each row's depth. Zeros are allowed.
covariates : column, list of columns or None, default=None
    Columns to adjust for by regression. They are not nodes of the graph. Text and pandas
    categories are treated as labels.
trend : bool or "steps", default=False
    Adjust each variable for a smooth trend along the rows. With "steps", adjust for levels that
    jump now and then, as between batches that have no label.
period : number, "day", "week", "year", a list of these or None, default=None
    Adjust each variable for cycles of this many rows. The words need a data frame that is
    indexed by dates.
lags : int, default=0
    Adjust for this many earlier rows, as a vector autoregression does. The graph is then that
    of the innovations, and ``lagged_edges()`` has the effects of the earlier rows. More lags
    remove longer memory, and need more rows.
segments : column, list of columns or None, default=None
    Columns that name the run or the day. No lag or difference crosses a change in any of them.
subjects : column or None, default=None
    A column that names the person or unit, by text or by number. The graph is then the one
    within subjects, and ``between_`` that of their means. Lags and differences stay within a
    subject, whose rows must be in time order but need not be adjacent.
max_features : int, default={MAX_FEATURES}
    Refuse a table with more columns than this. Raise it with care, since memory grows with
    the square of the number of columns.
verbose : bool, default=False
    Show a progress bar for long solves, on a terminal.
"""

_EXACT_PARAMETERS = """
alpha : "auto", "cv" or float, default="auto"
    The penalty on the edges. A number is the plain l1 penalty, as in scikit-learn, and a
    larger one gives fewer edges. ``"auto"`` aims at the right graph. ``"cv"`` aims at the best
    held-out likelihood, which usually keeps more edges.
tol : float, default=1e-4
    The duality gap at which a solve stops. A smaller one is more accurate, and slower.
max_iter : int, default=1000
    The most sweeps in one solve. Raise it if a solve warns that it did not converge.
"""

_ONLINE_PARAMETERS = """
alpha : "auto" or float, default="auto"
    The penalty on the edges. A number is the plain l1 penalty, as in scikit-learn, and a
    larger one gives fewer edges. ``"auto"`` aims at the right graph.
radius : "adaptive", "taylor" or float, default="adaptive"
    The first radius of the ball that confines each epoch's iterates; its square halves with
    each epoch. A larger ball lets the estimate move further, and a smaller one damps noise.
    Both words start at the Taylor bound ``0.25 / ||covariance||_F``, and ``"adaptive"`` also
    grows the ball while it binds. All three balls of a latent model start at this radius.
gradient : "running" or "sample", default="running"
    Whether a step uses all rows so far, or only those since the last step, which is noisier.
step : "prox" or "linear", default="prox"
    Whether a step applies the exact proximal operator of the loss, or linearises the loss.
restart : bool, default=False
    Begin each epoch at the average of the last one, with a zero dual variable, instead of
    carrying on from the last iterate.
epoch_length : int, default=128
    The number of rows in the first epoch. Longer epochs mean fewer steps for the same rows.
epoch_growth : float, default=2.0
    Each epoch is this many times as long as the last, so a larger value makes steps rarer as
    the stream goes on. With a ``halflife``, epochs stop growing at that length.
steps_per_epoch : int, default=6
    The number of steps, spread evenly over an epoch's rows. More steps slow ``partial_fit``,
    and leave less work for a refresh. Once a ``halflife`` has capped the epochs, only half as
    many are taken of the default kind of step.
rho : "auto", "theory" or float, default="auto"
    The weight of the augmented Lagrangian. A larger one enforces the constraint sooner, and
    makes the steps shorter. ``"auto"`` adapts it to the iterates, and ``"theory"`` is
    ``sqrt(steps_per_epoch * log(p**2)) / radius``.
rho_x : "auto" or float, default="auto"
    The weight of the proximal term that pulls toward the last iterate. A larger one makes the
    steps shorter. ``"auto"`` is 0 for the prox step, and the largest curvature of the loss
    for the linear step.
tau : float or None, default=None
    The step size of the dual variable; a smaller one moves it more slowly. None means
    ``rho``, and more than ``1.6 * rho`` is never used.
start : array or data frame of shape (p, p) or None, default=None
    A precision matrix to start from, in the data's units. For a latent model it is the first
    sparse part.
entry_bound : float or None, default=None
    A bound on the entries of the low-rank iterate, on the scale of the penalty. A smaller one
    leaves more to the sparse part. The factors in the result are the best ones for the sparse
    part, and are not bounded.
projections : "l1", "nuclear" or "both", default="l1"
    Keep the sparse iterate in its l1 ball, the low-rank one in its nuclear-norm ball, or both.
dual_every : int, default=1
    Update the dual variable only once in this many steps, so that a larger value enforces the
    constraint more slowly. It may be at most ``steps_per_epoch``.
stop_radius : float, default=0.0
    Take no more steps after an epoch in which the radius of the sparse part is at most this.
    A larger value stops sooner.
tol : "auto" or float, default="auto"
    The duality gap at which a refresh stops. A smaller one is more accurate, and slower.
    ``"auto"`` is well below the sampling error.
max_iter : int, default=2000
    The most steps in one refresh. Raise it if a refresh warns that it did not converge. With
    0, or with ``gradient="sample"``, a refresh returns the iterate as it is.
"""

#: scikit-learn's attributes, which are not properties and so have no docstrings of their own.
_ATTRIBUTES = """
n_features_in_ : int
    The number of columns, including any covariates, segments and subjects.
feature_names_in_ : ndarray of str
    The names of the columns. It exists only if all of them are strings.
"""


def with_shared_entries(model: _Model) -> _Model:
    """Complete the Parameters and Attributes sections of a graphical model's docstring.

    Each argument of the constructor gets the shared entry of its name, and each fitted property
    an entry made from its own docstring. An entry that the class writes itself takes precedence.
    """
    if model.__doc__ is None:  # python -OO removes docstrings
        return model
    introduction, sections = _split_sections(inspect.cleandoc(model.__doc__))
    is_online = getattr(model, "method", None) == "reason"
    shared = _PARAMETERS + (_ONLINE_PARAMETERS if is_online else _EXACT_PARAMETERS)
    parameters = _entries(shared) | _entries(sections.pop("Parameters", ""))
    attributes = {
        name: _property_entry(name, member)
        for name, member in inspect.getmembers(model, lambda member: isinstance(member, property))
        if name.endswith("_") and not name.startswith("_")
    }
    attributes |= _entries(_ATTRIBUTES) | _entries(sections.pop("Attributes", ""))
    arguments = inspect.signature(model).parameters
    sections = {
        "Parameters": "\n".join(parameters[name] for name in arguments if name in parameters),
        "Attributes": "\n".join(attributes.values()),
    } | sections
    titled = [f"{title}\n{'-' * len(title)}\n{text}" for title, text in sections.items()]
    model.__doc__ = "\n\n".join([introduction, *titled])
    return model


def _split_sections(docstring: str) -> tuple[str, dict[str, str]]:
    """The text before the first heading, and the text under each heading."""
    introduction, *rest = (part.strip() for part in re.split(r"\n\n(.+)\n-{3,}\n", docstring))
    return introduction, dict(zip(rest[::2], rest[1::2], strict=True))


def _entries(section: str) -> dict[str, str]:
    """Each entry of a section, with its indented description, by the name that it describes."""
    return {entry[1]: entry[0] for entry in re.finditer(r"^(\w+).*(?:\n+ .*)*", section, re.M)}


def _property_entry(name: str, member: Any) -> str:
    """An Attributes entry from a property's summary line and its Returns section."""
    introduction, sections = _split_sections(inspect.getdoc(member) or "")
    annotation = inspect.formatannotation(inspect.signature(member.fget).return_annotation)
    kind, _, details = sections.get("Returns", annotation).partition("\n")
    summary = textwrap.indent(introduction.partition("\n\n")[0], "    ")
    return f"{name} : {kind}\n{summary}\n{details}".rstrip()
