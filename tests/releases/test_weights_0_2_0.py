"""Release 0.2.0 multiplied a classifier's class weights into its rows' own. Never rewrite what it pickled.

Running this file with that release wrote ``weighted-0.2.0.gz``.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest

from torch_cminimax import losses
from torch_cminimax.estimators import ContinualClassifier

PICKLE = Path(__file__).with_name("weighted-0.2.0.gz")
X = np.sin(np.arange(600.0).reshape(200, 3) ** 2)
Y = np.where(X.sum(1) + np.cos(np.arange(200)) > 0, "yes", "no")
GROUP = np.column_stack([X[:, 0] > 0, np.arange(200) % 2])
WEIGHT = np.arange(200) % 3


def fitted(rows):
    model = ContinualClassifier(
        fairness="demographic_parity", bound=1.0, class_weight={"yes": 4}, random_state=0
    )
    return model.fit(X[:rows], Y[:rows], WEIGHT[:rows], GROUP[:rows])


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_it_predicts_as_it_did_and_goes_on_with_the_weights_apart():
    model, probabilities = pickle.loads(gzip.decompress(PICKLE.read_bytes()))
    assert model.predict_proba(X) == pytest.approx(probabilities, abs=1e-12)
    model.set_params(budget=3000).partial_fit(X[100:], Y[100:], None, WEIGHT[100:], GROUP[100:])
    fresh = fitted(200)
    assert model.predict_proba(X) == pytest.approx(fresh.predict_proba(X), abs=1e-3)
    assert sorted(model.groups_) == sorted(fresh.groups_)
    gaps = [losses.report(each.optimizer_)["fairness/gap"] for each in (model, fresh)]
    assert gaps[0] == pytest.approx(gaps[1])


if __name__ == "__main__":
    PICKLE.write_bytes(gzip.compress(pickle.dumps((model := fitted(100), model.predict_proba(X)))))
