"""A table with columns of every kind, and a server that knows only the file."""

import numpy as np
import onnx
import onnxruntime
import pandas as pd


def applicants(rows, seed=0):
    """A frame, a number that it explains, and a label. Training has the even tenths of a rate."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": 2 * random.integers(10, 40, rows),
            "rate": np.where(random.random(rows) < 0.1, np.nan, 2 * random.integers(0, 30, rows) / 10),
            "city": random.choice(np.array(["New York", "Zürich", "a+b (c)", None]), rows),
            "plan": pd.Categorical(random.choice([0, 7, 12], rows)),
            "owner": random.random(rows) < 0.5,
        }
    )
    number = np.sin(frame.age / 5) + np.cos(4 * frame.rate.fillna(1)) + (frame.city == "Zürich") - frame.owner
    number = (number + frame.city.isna() - (frame.plan == 7) + random.normal(0, 0.3, rows)).to_numpy()
    return frame, number, np.where(number > np.median(number), "yes", "no")


def later_applicants(rows=400):
    """Halfway between the training values, where trees split, and with other spellings and unseen values."""
    frame = applicants(rows, seed=1)[0]
    cities = [
        "new  york ",
        "ZÜRICH",
        "Zu\u0308rich",
        "'New York'",
        "A+B (C).",
        "aab c",
        "Oslo",
        "",
        " N/A",
        "?",
    ]
    plans = ["7", "7.0", "+12", "012", "-0.0", "70", "-7", "nan"]
    return frame.assign(
        age=frame.age + 1,
        rate=(frame.rate + 0.1).round(1),
        city=np.resize(cities, rows),
        plan=np.resize(plans, rows),
        owner=np.resize(["True", "false", "TRUE"], rows),
    )


class Served:
    def __init__(self, path):
        onnx.checker.check_model(str(path), full_check=True)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(str(path), options)
        self.inputs = {each.name: each.type for each in self.session.get_inputs()}
        self.metadata = self.session.get_modelmeta().custom_metadata_map

    def __call__(self, rows):
        if not isinstance(rows, pd.DataFrame):
            return self.session.run(None, {"X": rows.astype(np.float32)})
        feed = {
            name: np.array([["" if pd.isna(cell) else str(cell)] for cell in rows[name]], object)
            if kind == "tensor(string)"
            else rows[[name]].to_numpy(np.float32)
            for name, kind in self.inputs.items()
        }
        return self.session.run(None, feed)


def assert_predicts_as(served, model, rows, given=None):
    """``given`` is what the model gets in place of ``rows``."""
    given = rows if given is None else given
    prediction, *probabilities = served(rows)
    expected = model.predict(given)
    if expected.dtype.kind == "f":
        np.testing.assert_allclose(prediction, expected, rtol=0, atol=1e-5 * expected.std())
    else:
        assert prediction.tolist() == expected.tolist()
    if probabilities:
        np.testing.assert_allclose(probabilities[0], model.predict_proba(given), rtol=0, atol=1e-5)
