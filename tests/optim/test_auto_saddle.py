"""AutoSaddle: its step, its budget, its tolerance, and how it backs off."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_cminimax as cm
from tests.games.any_quadratic import Game, make_rows, operator, with_large_row
from torch_cminimax.optim._base import progress_of
from torch_cminimax.optim._core.snapshot import Snapshot
from torch_cminimax.optim._curvature.large_rows import favoured, screen
from torch_cminimax.optim._tuning_free.adaptive_steps import Adaptive, adaptive_step

ROWS = make_rows(400)


def first(count, rows=ROWS):
    return tuple(field[:count] for field in rows)


@pytest.mark.parametrize("bowl", [1.0, 0.0])
def test_steps_written_out_by_hand(bowl):
    rows, ceiling = make_rows(1, bowl=bowl, coupling=1 - bowl), 0.7
    game = Game(cm.AutoSaddle, budget=40, engine="eager")
    for group in game.optimizer.param_groups:
        group.update(lr=ceiling, auto_lr=False)
    game.follow(rows)

    steps = (40 - 1 - 2 * 9 - 1) // 2  # The row enters, each player is probed, and there is a refresh.
    z, points = torch.zeros(4, dtype=torch.float64), []
    aligned = stretch = spread = 0.0
    for _ in range(steps):
        change, size, pull = operator(z, rows, 0) - operator(0 * z, rows, 0), ceiling, 0.0
        aligned = 0.995 * aligned + float(change @ z)
        stretch, spread = 0.995 * stretch + float(change @ change), 0.995 * spread + float(z @ z)
        if spread:
            size = min(ceiling, aligned / (4 * stretch) + math.sqrt(spread / (4 * steps * stretch)))
            pull = 2 * max(0.0, size**2 * stretch - 2 * size * aligned) / spread
        z = z - size * operator(z, rows, 0) - pull * z
        points.append(z)
    assert pull > 0
    weights = torch.arange(1.0, steps + 1, dtype=torch.float64)
    assert_close(game.point(), weights @ torch.stack(points) / weights.sum())
    assert game.optimizer.step_sizes == pytest.approx([size, size])


def mean_operator(z, rows):
    return sum(operator(z, rows, row) for row in range(len(rows[0]))) / len(rows[0])


def test_the_estimate_is_unbiased_though_a_large_row_is_drawn_more_often():
    rows, z = with_large_row(first(20), 7, 10), torch.ones(4, dtype=torch.float64)

    class Standing(cm.ContinualOptimizer):
        state_type = Adaptive

        def update_state(self, stage, state):
            screen(stage)
            state.w, state.z, state.g = state.z, z, stage.operator(state.z, stage.rows)
            state.average, state.operator, state.variance = z, 0 * z, z.new_zeros(())
            state.gauges, state.safeguard = z.new_zeros(5), z.new_ones(6)
            state.ceiling = state.inverse = state.free = cm.optim.PerGroup([0.0, 0.0])
            drawn = stage.draw(stage.rows, 1, favoured(stage, {}))
            stage.repeat(adaptive_step(1, z.dtype, True), state, 1000, drawn=drawn, epoch=1.0)
            self.estimate = state.operator

    estimate, exact = (
        Game(Standing, engine="eager").follow(rows, 20).optimizer.estimate,
        mean_operator(z, rows),
    )
    assert torch.dist(estimate, exact) < 0.15 * exact.norm()


def test_g_is_always_the_mean_operator_at_the_snapshot():
    for optimizer in Game(cm.AutoSaddle, budget=14, engine="eager").stages(first(40)):
        held = Snapshot(progress_of(optimizer).memory)
        assert_close(held.g, mean_operator(held.w, first(optimizer.samples)))
    assert 1 < optimizer.refreshes < 20


@pytest.mark.parametrize("bowl", [1.0, 0.0], ids=["bowl", "rotation"])
def test_repeated_steps_solve_a_static_game(bowl):
    rows = make_rows(100, bowl=bowl)
    game = Game(cm.AutoSaddle, budget=40).follow(rows, 100)
    for _ in range(150):
        before = game.optimizer.refreshes
        game.optimizer.step()
        assert game.optimizer.refreshes > before
    assert game.error(rows) < 1e-8
    assert game.optimizer.ifo <= 100 * 40 + 150 * (40 + 2 * 101)


@pytest.mark.parametrize(("budget", "rows_per_stage"), [(10, 1), (300, 1), (300, 50), (5000, 10)])
def test_the_budget_holds_after_every_stage_and_is_used(budget, rows_per_stage):
    game = Game(cm.AutoSaddle, budget=budget)
    for optimizer in game.stages(with_large_row(ROWS, 77, 10), rows_per_stage):
        assert optimizer.ifo <= budget * optimizer.samples
    assert optimizer.ifo > 0.8 * budget * optimizer.samples


def test_half_of_the_calls_go_to_refreshes():
    game = Game(cm.AutoSaddle, budget=60, engine="eager").follow(first(18), 18)
    game.follow(tuple(field[18:34] for field in ROWS))  # The next probes come at stage 32.
    start, refreshes, on_refreshes = game.optimizer.ifo, game.optimizer.refreshes, 0
    for optimizer in game.stages(tuple(field[34:48] for field in ROWS)):
        on_refreshes += (optimizer.refreshes - refreshes) * optimizer.samples
        refreshes = optimizer.refreshes
    assert on_refreshes / (optimizer.ifo - start) == pytest.approx(0.5, abs=0.05)


def test_the_steps_know_how_many_of_them_lie_between_refreshes(monkeypatch):
    runs, repeat = [], cm.optim.Stage.repeat

    def watched(stage, step, state, steps, **inputs):
        if "epoch" in inputs:
            runs.append((steps, inputs["epoch"]))
        return repeat(stage, step, state, steps, **inputs)

    game = Game(cm.AutoSaddle, budget=40, batch_size=2, engine="eager").follow(first(70), 10)
    refreshes = game.optimizer.refreshes
    monkeypatch.setattr(cm.optim.Stage, "repeat", watched)
    game.follow(tuple(field[70:110] for field in ROWS))
    epochs = sum(steps / epoch for steps, epoch in runs)
    # Roughly, since a refresh costs more by the time that it is paid for.
    assert epochs == pytest.approx(game.optimizer.refreshes - refreshes, rel=0.25)


def test_a_large_model_off_the_native_engine_steps_on_batches():
    x, sizes = torch.nn.Parameter(torch.zeros(2001)), []

    def loss(rows):
        sizes.append(len(rows))
        return (x - rows).square().mean()

    optimizer = cm.AutoSaddle([x], loss, budget=10, engine="eager", seed=0)
    optimizer.observe(torch.linspace(0, 1, 100)[:, None])
    optimizer.step()
    assert 16 in sizes


def test_a_batch_that_costs_more_than_the_budget_is_saved_up_for():
    game = Game(cm.AutoSaddle, budget=40, batch_size=32, engine="eager")
    for optimizer in game.stages(first(100)):
        assert optimizer.ifo <= 40 * optimizer.samples
    assert game.error(first(100)) < 0.5


def test_it_beats_csvrg_at_its_best_step_size():
    def error(method, **options):
        stages = Game(method, **options).stages(ROWS)
        return sum(cm.gradient_mapping(each) for each in stages if each.stage > 200 and each.stage % 7 == 0)

    assert 2 * error(cm.AutoSaddle) < min(error(cm.CSVRG, lr=lr) for lr in (0.003, 0.01, 0.03))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_loss_makes_no_difference(scale):
    scaled = Game(cm.AutoSaddle).follow(tuple(scale * field for field in ROWS), 10)
    assert_close(scaled.point(), Game(cm.AutoSaddle).follow(ROWS, 10).point())


def test_each_player_gets_a_step_of_its_own():
    hessians, slopes = make_rows(200, coupling=0.0)
    hessians[:, 2:] *= 1e6
    slopes[:, 2:] *= 1e6
    assert Game(cm.AutoSaddle).follow((hessians, slopes), 10).error((hessians, slopes)) < 0.01


def test_it_goes_on_after_a_far_larger_row():
    rows = with_large_row(ROWS, 100, 30)
    game = Game(cm.AutoSaddle).follow(first(100, rows), 10)
    before = max(game.optimizer.step_sizes)
    game.follow(tuple(field[100:110] for field in rows), 10)
    assert max(game.optimizer.step_sizes) < before / 3
    assert game.follow(tuple(field[110:] for field in rows), 10).error(rows) < 0.01


def test_steps_that_go_non_finite_are_undone():
    x = torch.nn.Parameter(torch.ones(1))
    groups = [{"params": [x], "lr": 30.0}]  # The first step leaves the square root's domain.
    optimizer = cm.AutoSaddle(groups, lambda c: (c * x - x.sqrt()).mean(), budget=80, engine="eager", seed=0)
    optimizer.observe(torch.ones(1, 1))
    optimizer.step()
    assert (optimizer.backoffs, x.item()) == (1, 1.0)
    for _ in range(15):
        optimizer.step()
    assert x.item() == pytest.approx(0.25, rel=1e-3)


def test_a_refresh_that_finds_matters_far_worse_goes_back_unless_the_loss_has_changed():
    x, shift = torch.nn.Parameter(torch.zeros(2, dtype=torch.float64)), torch.zeros(())
    optimizer = cm.AutoSaddle(
        [{"params": [x], "lr": 0.05}],
        lambda c: (x - c - shift).square().mean(),
        budget=60,
        engine="eager",
        seed=0,
    )
    optimizer.observe(ROWS[1][:4, :2])
    optimizer.step()
    snapshot = optimizer.snapshot[0]
    shift += 5
    optimizer.step()
    assert optimizer.backoffs == 1
    assert torch.equal(x, snapshot)
    for _ in range(20):
        optimizer.step()
    assert_close(x, ROWS[1][:4, :2].mean(0) + 5, atol=1e-3, rtol=0)


def solve_with_kinks(**options):
    """The median by least absolute deviations, beside a shallow bowl that takes many steps."""
    x = torch.nn.Parameter(torch.full((2,), 3.0))
    optimizer = cm.AutoSaddle(
        [x], lambda c: (x[0] - c).abs().mean() + 0.002 * (x[1] - 4) ** 2, seed=0, **options
    )
    values = ROWS[1][:101, 0].float()
    optimizer.observe(values)
    optimizer.step()
    return optimizer, torch.dist(x.detach(), torch.tensor([values.median(), 4.0]))


def test_kinks_do_not_stall_the_steps():
    assert solve_with_kinks(budget=1000)[1] < 0.1


def test_tol_holds_when_the_rows_shift_and_a_looser_one_costs_less():
    rows, calls = (ROWS[0], ROWS[1] + 10 * (torch.arange(400) >= 250)[:, None]), []
    for tol in (1e-4, 1e-2):
        game = Game(cm.AutoSaddle, tol=tol)
        under = [cm.gradient_mapping(optimizer) <= tol for optimizer in game.stages(rows)]
        assert sum(under) >= 0.95 * len(under)
        calls.append(game.optimizer.ifo)
    assert calls[1] < calls[0] / 2


def test_what_is_reported_as_measured_is_exact():
    checked = 0
    for optimizer in Game(cm.AutoSaddle, tol=0.03).stages(first(200)):
        actual = cm.gradient_mapping(optimizer)
        if optimizer.measured_stage == optimizer.stage:
            assert optimizer.measured_gradient_mapping == pytest.approx(actual)
            checked += 1
        assert optimizer.estimated_gradient_mapping <= 0.03
    assert 10 < checked < 190


def test_a_tol_out_of_reach_warns_once_and_keeps_to_the_cap():
    game = Game(cm.AutoSaddle, tol=1e-12, budget=100)
    with pytest.warns(cm.ToleranceWarning, match="1e-12 is out of reach.* 100 calls") as caught:
        game.follow(first(60))
    assert len(caught) == 1
    assert game.optimizer.ifo <= 100 * 60


def test_easy_stages_leave_a_hard_one_only_ten_rows_calls():
    game = Game(cm.AutoSaddle, tol=1e9, budget=1000).follow(first(100))
    before, game.optimizer.tol = game.optimizer.ifo, 1e-30
    game.follow(tuple(field[100:101] for field in ROWS))
    assert 9_000 < game.optimizer.ifo - before < 11_500


def test_a_stage_goes_on_for_as_long_as_it_gains():
    x, curvatures = torch.nn.Parameter(torch.ones(2, dtype=torch.float64)), torch.tensor([1.0, 2e-4]).double()
    optimizer = cm.AutoSaddle([x], lambda a: (a * x * x).sum(1).mean(), tol=1e-12, budget=10**6, seed=0)
    optimizer.observe(curvatures[None])
    optimizer.step()
    assert cm.gradient_mapping(optimizer) <= 1e-12
    assert optimizer.refreshes > 100


def test_a_stage_gives_up_on_a_tol_that_no_steps_can_reach():
    with pytest.warns(cm.ToleranceWarning):
        optimizer, _ = solve_with_kinks(tol=1e-9)
    assert optimizer.ifo < 0.5 * 100_000 * 101


def test_its_memory_does_not_grow_with_the_rows():
    def numbers(value):
        if isinstance(value, dict | list | tuple):
            return sum(map(numbers, value.values() if isinstance(value, dict) else value))
        return value.numel() if isinstance(value, torch.Tensor) else 1

    optimizer = Game(cm.AutoSaddle, budget=20).follow(make_rows(20_000), 500).optimizer
    assert numbers(optimizer.state_dict()["continual"]["progress"]) < 200


@pytest.mark.parametrize("bad", [{"budget": 9}, {"budget": 30.5}, {"tol": 0}, {"tol": math.nan}])
def test_a_bad_setting_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Game(cm.AutoSaddle, **bad)


@pytest.mark.parametrize("seed", range(3))
def test_rare_steep_rows_that_the_steps_cannot_see_do_not_make_it_diverge(seed):
    # A few heavy rows have a feature each to themselves, and flat directions fill the steps' differences.
    generator = torch.Generator().manual_seed(0)
    a = torch.randn(20_000, 30, generator=generator, dtype=torch.float64) * torch.logspace(0, -2, 30)
    a[:, 20:], a[:10] = 0.0, torch.eye(30, dtype=torch.float64)[20:]
    b, weight = (
        torch.randn(20_000, generator=generator, dtype=torch.float64),
        1 + 99 * (torch.arange(20_000) < 10),
    )
    x = torch.nn.Parameter(torch.zeros(30, dtype=torch.float64))
    optimizer = cm.AutoSaddle([x], lambda row: (row[2] * (row[0] @ x - row[1]).square()).mean(), seed=seed)
    optimizer.observe((a, b, weight))
    optimizer.step()
    assert_close(x.detach()[20:], b[:10], rtol=0, atol=1e-6)


def test_a_groups_least_smoothness_caps_its_step():
    x, y = (torch.nn.Parameter(torch.ones(1)) for _ in range(2))
    groups = [{"params": [x]}, {"params": [y], "maximize": True, "least_smoothness": 50.0}]
    optimizer = cm.AutoSaddle(groups, lambda a: (a * x * x - a * y * y).mean() / 2, engine="eager", seed=0)
    optimizer.observe(torch.ones(1))
    optimizer.step()
    assert optimizer.step_sizes[0] / optimizer.step_sizes[1] == pytest.approx(50, rel=0.01)
