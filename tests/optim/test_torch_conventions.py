"""What ``torch.optim`` promises of hooks, schedulers and groups, which the base class keeps for every method."""

import threading

import pytest
import torch

import torch_cminimax as cm
from tests.conformance.methods import Game, rows, same_state, stream, unbroken


def test_hooks_see_and_may_change_the_whole_state():
    _, saved = unbroken(cm.CSVRG, 3)
    saved.register_state_dict_post_hook(lambda _, state: {"wrapped": state})
    state = saved.state_dict()
    assert state["wrapped"]["format_version"] == 3

    optimizer, stages = Game(cm.CSVRG).optimizer(), []
    optimizer.register_load_state_dict_pre_hook(
        lambda _, state: state["wrapped"] | {"settings": {"alpha": 0.7}}
    )
    optimizer.register_load_state_dict_post_hook(lambda loaded: stages.append(loaded.stage))
    optimizer.load_state_dict(state)
    assert (stages, optimizer.alpha) == ([3], 0.7)


def test_a_hook_that_refuses_a_state_leaves_the_optimizer_as_it_was():
    _, optimizer = unbroken(cm.CSVRG, 1)
    before = optimizer.state_dict()
    optimizer.register_load_state_dict_pre_hook(lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        optimizer.load_state_dict(unbroken(cm.CSVRG, 3)[1].state_dict())
    assert same_state(optimizer.state_dict(), before)


def test_a_constraint_of_the_users_stays_the_same_object_through_a_load():
    class Uncopyable(cm.Constraint):
        def __init__(self):
            self.lock = threading.Lock()

        def project(self, x):
            return x

    game, constraint = Game(cm.CSVRG), Uncopyable()
    optimizer = game.optimizer(groups=[{"params": [game.x], "constraint": constraint}])
    stream(optimizer, rows(2), 0, 2)
    optimizer.load_state_dict(optimizer.state_dict())
    assert optimizer.param_groups[0]["constraint"] is constraint


@pytest.mark.parametrize(("lr", "message"), [("auto", "while a scheduler"), (-0.001, "lr must be")])
def test_under_a_scheduler_a_rate_is_still_checked(lr, message):
    _, optimizer = unbroken(cm.CSVRG, 1)
    torch.optim.lr_scheduler.StepLR(optimizer, 1)
    optimizer.param_groups[0]["lr"] = lr
    with pytest.raises(ValueError, match=message):
        optimizer.step()


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_a_tied_parameter_keeps_its_first_name():
    game = Game(cm.CSVRG)
    optimizer = game.optimizer(groups=[("x", game.x), ("tied", game.x), ("y", game.y)])
    assert optimizer.param_groups[0]["param_names"] == ["x", "y"]
    assert list(map(id, optimizer.param_groups[0]["params"])) == [id(game.x), id(game.y)]
