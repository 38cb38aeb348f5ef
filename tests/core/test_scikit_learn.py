import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

import latentgraph as lg
from tests.core.estimators import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@parametrize_with_checks([getattr(lg, name)() for name in ESTIMATORS])
def test_estimator_checks(estimator, check):
    check(estimator)
