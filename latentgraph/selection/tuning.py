"""Every tuned constant of selection, with its reason.

``python -m benchmarks.sensitivity`` moves each by a quarter either way and reports what changes.
Differences between criteria are measured in *factor penalties*: what the BIC adds for one factor
with a loading on every column, which is about ``p log n``.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The constants that govern the automatic choice of the edges and the rank."""

    # The threshold on z-scores (threshold.py).

    #: The lowest threshold's square is the larger of the first number and the second times log n,
    #: which is a little more lenient than the BIC.
    min_z_squared: float = 4.0
    min_z_squared_per_log_n: float = 0.75
    #: A missed edge costs 1, and a false edge the larger of the first number and root n over the
    #: second. With more rows a missed edge is fainter, and so matters less.
    false_edge_cost: float = 0.35
    false_edge_cost_root_n: float = 30.0
    #: So many standard errors are added to the expected number of false edges, for safety.
    chance_margin: float = 1.5
    #: Unless the number of edges at some threshold is significant at the first level, the columns
    #: may all be independent. The expected number of false edges is then kept below the second.
    signal_level: float = 0.001
    null_false_edges: float = 0.3
    #: The largest estimate of the absent edges' z-scores' standard deviation, which should be 1.
    max_dispersion: float = 1.5
    #: From this excess over 1, the normal tail is not trusted, and the extended BIC sets the floor.
    suspect_dispersion: float = 0.25
    #: This much of the excess is put down to faint real edges among the absent pairs.
    faint_dispersion: float = 0.05

    # The rounds that choose the support (support.py, z_scores.py, wide.py).

    #: A z-score conditions on only this many of a node's strongest neighbours, to bound the work.
    max_neighbours: int = 32
    #: On a wide table, a column may gain so many edges to stronger columns in one round.
    max_candidates: int = 16
    #: A chosen edge keeps a penalty of this many standard errors over its z-score. Like a posterior
    #: mean, that shrinks the edges that were only just admitted, and so predicts better.
    shrinkage: float = 3.0
    #: The minimax concave penalty's gamma: an edge this many times the threshold is unpenalised.
    mcp_gamma: float = 1.25
    #: The first round's squared threshold, over log p. It is strict, so the first sweeps are cheap.
    first_z_squared: float = 1.5
    #: The fewest and the most rounds. The second also limits the sweeps within a round.
    min_rounds: int = 3
    max_rounds: int = 12
    #: The support has settled when the pairs on the wrong side of the threshold are at most this
    #: share of its edges.
    unsettled_share: float = 0.02
    #: A round's sweeps end when one changes the fit by this share of what the first did.
    settled_share: float = 0.1

    # The support beside factors (support.py).

    #: The number of rounds of the convex fit that gives the start.
    convex_rounds: int = 6
    #: That fit's least l1 penalty. Below it the sweeps become slow.
    min_noise_level: float = 0.04
    #: That fit's trace penalty, over root p times its l1 penalty.
    trace_ratio: float = 1.75
    #: The first penalty is this multiple of the noise, or edges would fit the start's errors.
    initial_penalty_factor: float = 1.5
    #: A refit is accurate to this deviance for each column, which is small beside log n. It takes
    #: at most so many steps.
    refit_tolerance: float = 0.2
    refit_steps: int = 30
    #: The support is chosen again while a refit moves the fit by this deviance for each column,
    #: and choosing again keeps less than this share of the edges.
    refit_deviance: float = 10.0
    kept_share: float = 0.9
    #: With factors, the sample size is capped here. Their slight trace penalty has a bias that more
    #: rows would find significant.
    max_latent_rows: float = 200_000

    # The rank (rank.py, criteria.py).

    #: The first convex fit may have this many factors. The limit doubles while the fit reaches it.
    first_rank: int = 8
    #: The search downward ends after this many ranks in a row that are worse than the best.
    patience_down: int = 3
    #: A rank that is worse by this many factor penalties counts as two of those.
    steep_rise: float = 3.0
    #: There is an eigengap when the weakest factor is this many times as strong as the next.
    eigengap_ratio: float = 1.6
    #: A factor copies a column when that one column holds this share of the information about it.
    copy_share: float = 0.6
    #: A loading's least BIC penalty. On few rows, log n would be no more than the 2 or so that a
    #: loading gains from noise.
    min_loading_penalty: float = 3.0
    #: From this many columns, models that are unlikely to win take too long, and are skipped.
    shortcut_size: int = 150

    # Group factors, which each load on a few columns (group_factors.py).

    #: The fit that counts them may have this many. The limit doubles while it is nearly reached.
    first_group_rank: int = 40
    #: The rounds of a shrunken fit. It starts at factor analysis, and need not go far from it.
    shrunken_rounds: int = 10
    #: Its trace penalty over its l1 penalty. At this ratio two related columns get an edge, and
    #: three get a factor.
    shrunken_trace: float = 2.0
    #: The l1 penalty of the fit whose loadings are held fixed, as a multiple of the noise. A
    #: lighter one lets faint edges within a group weaken its factor.
    held_penalty: float = 3.0
    #: A column belongs to a factor from this loading.
    salient_loading: float = 0.25
    #: Simplicity is the mean share of a column's squared loadings that is on its own factor. Group
    #: factors need the first value. From the second, they can be told from surplus factors.
    min_simplicity: float = 0.65
    clear_simplicity: float = 0.8

    # The choice among no factors, edges first and factors first (rank.py, criteria.py).

    #: Factors must beat a sparse graph alone by the BIC penalty of this many parameters. One
    #: factor of five columns saves five, and one of four columns only two.
    parameters_saved: float = 4.0
    #: Groups of at most this many columns are cliques, if the median correlation between their
    #: factors is below the second number. The two are then nearly the same model.
    largest_clique: int = 5
    min_factor_correlation: float = 0.075
    #: Groups are also cliques if their factors explain over this share of the variance. The items
    #: of a questionnaire seldom share two thirds.
    max_communality: float = 0.72
    #: A model is adequate if its chi-square over its degrees of freedom is at most the first number
    #: plus so many standard errors.
    adequate_misfit: float = 1.1
    misfit_margin: float = 2.0
    #: Against an inadequate model, group factors may be worse by this many factor penalties. That
    #: is more than such a criterion moves when a tenth of the rows is left out.
    inadequate_allowance: float = 2.0
    #: A large table has no group factors if an adequate graph has fewer triangles a column.
    few_triangles: float = 0.03
    #: Ranks fit about as well if their criteria are within this many factor penalties, when the
    #: best model is adequate and when it is not.
    adequate_tie: float = 0.05
    inadequate_tie: float = 0.5

    # Cross-validation (cross_validation.py).

    #: The ratio of one penalty to the one before, and the steps that are tried after the best.
    cv_step: float = 0.6
    cv_patience: int = 2
    #: How often the steps beside the best penalty are halved.
    cv_refinements: int = 2


TUNING = Tuning()
