"""A parameter group's option takes effect or is refused."""

import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import METHODS, Game, rows, stream
from torch_cminimax._lookup import keywords

OF_TORCH = ["eps", "betas", "amsgrad", "nesterov", "dampening", "momentum", "weight_decay", "rho", "lr_decay"]


def built(method, **options):
    game = Game(method)
    return game, game.optimizer(groups=[group | options for group in game.groups()])


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.__name__)
def test_an_option_that_would_do_nothing_is_refused(method):
    taken = {"lr", "betas", "eps", "weight_decay"} if method is cm.ReplayAdam else {"lr"}
    for key in {*OF_TORCH, *keywords(method), "loss_fn"} - taken:
        with pytest.raises(ValueError, match=f"cannot set '{key}'"):
            built(method, **{key: 1})


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.__name__)
def test_a_groups_step_size_takes_effect(method):
    if method is cm.ContinualNewton:
        pytest.skip("This method refuses one.")
    points = []
    for lr in (1e-3, 1e-2):
        game, optimizer = built(method, lr=lr)
        stream(optimizer, rows(8), 0, 3)
        points.append(game.point())
    assert not torch.equal(*points)


def test_labels_and_the_keys_of_schedulers_are_kept():
    keys = {"name": "all", "initial_lr": 0.1, "max_lr": 0.2, "min_lr": 0.0, "swa_lr": 0.1}
    _, optimizer = built(cm.CSVRG, **keys)
    stream(optimizer, rows(8), 0, 1)
    assert keys.items() <= optimizer.param_groups[0].items()


def test_a_subclass_is_as_strict_and_so_is_a_later_group():
    class Noted(cm.SGDA):
        def __init__(self, *args, note=None, **options):
            super().__init__(*args, **options)

    x, y = (torch.zeros(1, requires_grad=True) for _ in range(2))
    for key in ("note", "eps"):
        with pytest.raises(ValueError, match=f"cannot set '{key}'"):
            Noted([x], torch.mean).add_param_group({"params": [y], key: 1})


def test_a_method_from_outside_may_read_keys_of_its_own():
    class Shift(cm.ContinualOptimizer):
        def run_stage(self, stage, z):
            return z + self.param_groups[0]["eps"]

    x = torch.zeros(1, requires_grad=True)
    Shift([{"params": [x], "eps": 0.5}], lambda a: (a * x).mean(), engine="eager").stream(torch.ones(1))
    assert x.item() == 0.5
