from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor


@parametrize_with_checks([ContinualClassifier(), ContinualRegressor()])
def test_check(estimator, check):
    check(estimator)
