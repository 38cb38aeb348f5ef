import numpy as np

from latentgraph.monitoring.alarms import Alarms

QUIET = [(0, 0)]


def events(scores):
    """With the thresholds 3 and 5; and the rows that are withheld."""
    alarms, found, withheld = Alarms(None, None), [], []
    for row, pair in enumerate(scores):
        found += alarms.update(np.array(pair, float), {"row": row}, (3, 5), "ab")
        withheld += [row] * alarms.withholds
    return [(event["alarm"], event["row"], *event["variables"]) for event in found], withheld


def test_an_alarm_does_not_flicker():
    found, withheld = events([(9, 0), *QUIET * 15, (0, 4), *QUIET * 20])
    assert found == [("start", 0, "a"), ("end", 17, "a")]
    assert withheld == list(range(32))


def test_a_slight_alarm_is_learned_until_it_lasts():
    assert events([(4, 0)] * 20)[1] == [16, 17, 18, 19]


def test_a_slight_alarm_hides_no_other():
    found, _ = events([(4, 0), *QUIET * 3, (0, 9)])
    assert found == [("start", 0, "a"), ("end", 1, "a"), ("start", 4, "b")]
