"""Every tuned constant of selection, with its reason.

``python -m benchmarks.sensitivity`` moves each by a quarter either way and reports what changes.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The threshold on z-scores.

    #: The loosest threshold's square is this, or this share of log n: nearly as loose as the BIC.
    loosest_square: float = 4.0
    loosest_share: float = 0.75
    #: A false edge costs this much of a missed one, or root n over this: with more rows a missed
    #: edge is fainter, and so matters less.
    least_price: float = 0.35
    price_root_rows: float = 30.0
    #: Standard errors added to the count of chance edges, lest a lucky run of them be admitted.
    chance_margin: float = 1.5
    #: Unless some count is this unlikely among independent columns, only this many chance edges
    #: are risked.
    signal_level: float = 0.001
    few_edges: float = 0.3
    #: The most by which z-scores are taken to be wider than a standard normal.
    most_dispersion: float = 1.5
    #: From this much excess width, counting chance edges is not trusted at all.
    suspect_dispersion: float = 0.25
    #: The width that faint edges among the absent pairs account for.
    faint_dispersion: float = 0.05

    # The support.

    #: Only this many of a node's strongest neighbours are conditioned on, which bounds the work.
    most_neighbours: int = 32
    #: On a wide table, a column may gain so many edges to stronger columns in one round.
    most_candidates: int = 16
    #: An edge keeps a penalty of this many standard errors over its z-score. Like a posterior
    #: mean, that shrinks the edges that were only just admitted, and so predicts better.
    shrinkage: float = 3.0
    #: An edge's penalty is gone when its size is this many times the threshold.
    fade: float = 1.25
    #: The first penalty's z-score, squared, for each log p: strict, so that first sweeps are cheap.
    first_level: float = 1.5
    #: The rounds of reweighting: a settled support needs the first count; none passes the last.
    fewest_rounds: int = 3
    most_rounds: int = 12
    #: A support is settled when this share of its edges, or less, is on the threshold's wrong side.
    unsettled_share: float = 0.02
    #: A round's sweeps end when one moves this share of what the first did, or at most_rounds.
    settled_share: float = 0.1

    # The support beside factors.

    #: The convex start: its rounds, its least penalty (below which sweeps creep), and its trace
    #: penalty over that and root p.
    separating_rounds: int = 6
    least_level: float = 0.04
    trace_ratio: float = 1.75
    #: The first penalty is this much above the noise, lest edges fit a passing error of factors.
    heat: float = 1.5
    #: Refits are accurate to this much deviance for each column, a small part of a factor's charge.
    deviance_slack: float = 0.2
    refit_steps: int = 30
    #: The support is judged again while a refit moves it by this much deviance for each column,
    #: and judging leaves under this share of its edges.
    refit_deviance: float = 10.0
    kept_share: float = 0.9
    #: Factors are fitted with a slight penalty, whose bias would be significant with more rows.
    most_latent_rows: float = 200_000

    # The rank.

    #: The room for factors in the first convex fit, which doubles while it is filled.
    first_rank: int = 8
    #: The search downward ends after this many ranks in a row that are worse than the best.
    patience_down: int = 3
    #: A rise of this many factors' charges is not one that the ranks beyond it will make up.
    steep_rise: float = 3.0
    #: Factors stand clear when the weakest is this many times as strong as the next candidate.
    clear_ratio: float = 1.6
    #: A factor copies a column when that one column holds this share of the information about it.
    copy_share: float = 0.6
    #: A loading's least charge, in full and for a clear factor: more than noise gains on few rows.
    least_full_price: float = 4.0
    least_clear_price: float = 3.0
    #: From this many columns, candidates that are unlikely to win take too long to try.
    wide: int = 150

    # Scales.

    #: The room for factors in the fit that counts scales, which doubles while it is nearly filled.
    first_scales: int = 40
    #: The rounds of a shrunken fit. It starts at factor analysis, and need not go far from it.
    shrunken_rounds: int = 10
    #: The counting fit's trace penalty over its l1 penalty: a pair gets an edge, three a factor.
    scale_trace: float = 2.0
    #: The penalties of the fit whose loadings are kept, in standard errors. Lighter ones let faint
    #: edges within a scale weaken its factor.
    held_penalty: float = 3.0
    held_trace: float = 4.0
    #: A column belongs to a factor from this loading.
    salient_loading: float = 0.25
    #: Factors are scales while about two thirds of a column's squared loadings lie on its own.
    least_simplicity: float = 0.65
    #: From this simplicity, scales can be told from spare factors while both are in the fit.
    plain_simplicity: float = 0.8
    #: Held factors may be this much less simple than free ones: a tie goes to them.
    simplicity_slack: float = 0.01
    #: A correlation of two factors costs what noise gains, since a few causes can give them all.
    correlation_price: float = 1.0
    #: Factors of this many columns or fewer are cliques, unless they correlate at this level.
    largest_clique: int = 5
    related_level: float = 0.001
    #: Scales are hubs if more than this share of them copy a column.
    most_copies: float = 0.5
    #: They are cliques if more than this share of the edges within them have the wrong sign.
    most_contradiction: float = 0.1
    #: Correlated factors leave faint edges between scales. Edges this strong, beside those within,
    #: are what joins cliques.
    most_bridges: float = 0.5
    #: Where both models are true, columns that share more than this are a clique: a scale's items
    #: seldom share two thirds.
    most_communality: float = 0.72
    #: Scales that are not plain, and keep over this share of an adequate model's edges, can win by
    #: chance on few rows. They must lead by this share of a factor's charge.
    most_edges_left: float = 0.25
    blurred_lead: float = 0.7

    # Edges first or factors first.

    #: A model is adequate up to this misfit for each degree of freedom, plus these standard errors.
    adequate_misfit: float = 1.1
    misfit_margin: float = 2.0
    #: Beside a model that is not, scales may be worse by this many factors' charges: more than
    #: such a criterion moves when a tenth of the rows is left out.
    allowance: float = 2.0
    #: On a wide table, scales that lead the first draft with edges first by this much are taken.
    far_lead: float = 0.25
    #: It has no scales if an adequate graph has fewer triangles than this for each column.
    few_triangles: float = 0.03
    #: Ranks within this share of a factor's charge fit about as well.
    adequate_tie: float = 0.05
    inadequate_tie: float = 0.5

    # Cross-validation.

    #: The ratio of one penalty to the next; the descent ends this many steps after the best.
    cv_step: float = 0.6
    cv_patience: int = 2
    #: How often the steps beside the best penalty are halved.
    cv_refinements: int = 2


TUNING = Tuning()
