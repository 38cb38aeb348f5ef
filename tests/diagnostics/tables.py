"""Tables on which a remedy would do harm."""

import numpy as np
import pandas as pd


def knock_outs(n, effect=1):
    """Ten chains of three genes. Each of the first 60 rows has one gene knocked out.

    With an ``effect`` of zero, that moves nothing downstream, as a glitch would not.
    """
    downstream = np.linalg.inv(np.eye(30) - 0.6 * np.kron(np.eye(10), np.eye(3, k=1)))
    shocks = -30 * np.tile(np.eye(30), (2, 1))
    rows = np.random.default_rng(0).standard_normal((n, 30)) @ downstream
    rows[:60] += shocks @ downstream if effect else shocks
    return pd.DataFrame(np.random.default_rng(1).permutation(rows)).add_prefix("g")


def skipped_questions(n):
    """Age all but decides who has a home, and only those with a job have hours of work."""
    age, iq, *noise = np.random.default_rng(0).standard_normal((5, n))
    home = age + 0.2 * noise[0] > 0.4
    job = 0.4 * iq + home + noise[1] > 0.3
    hours = job * (35 + 8 * noise[2]).round()
    return pd.DataFrame({"age": age, "iq": iq, "home": 1 * home, "job": 1 * job, "hours": hours})
