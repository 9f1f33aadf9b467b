from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_cminimax.estimators import ContinualClassifier, ContinualRegressor

NOT_TO_SEVEN_DIGITS = (
    "Rows are drawn at random, so a weight and repeated rows agree only to the solver's accuracy."
)


def expected_failures(estimator):
    kinds = ("dense", "sparse") if isinstance(estimator, ContinualRegressor) else ()
    return {f"check_sample_weight_equivalence_on_{kind}_data": NOT_TO_SEVEN_DIGITS for kind in kinds}


@parametrize_with_checks(
    [ContinualClassifier(), ContinualRegressor()], expected_failed_checks=expected_failures
)
def test_check(estimator, check):
    check(estimator)
