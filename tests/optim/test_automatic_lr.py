"""The estimates behind lr="auto", and the rule of each method."""

import math

import pytest
import torch

import torch_cminimax as cm
from tests.games.any_quadratic import Game, make_rows, with_large_row
from torch_cminimax.optim._curvature.large_rows import favoured, screen
from torch_cminimax.optim._curvature.smoothness import curvature, steep_rows


class Probe(cm.ContinualOptimizer):
    def run_stage(self, stage, z):
        self.found, self.last_stage = curvature(stage, z, draws=0), stage
        return z


@pytest.mark.parametrize(("bowl", "coupling", "alignment"), [(1.0, 0.0, 1.0), (0.0, 1.0, 0.0)])
def test_the_estimate_is_near_the_hessians_norms(bowl, coupling, alignment):
    rows = make_rows(8, bowl, coupling)
    found, norms = Game(Probe).follow(rows, 8).optimizer.found, torch.linalg.matrix_norm(rows[0], 2)
    assert found.mean == pytest.approx(norms.mean().item(), rel=0.2)
    assert found.rms == pytest.approx(norms.square().mean().sqrt().item(), rel=0.2)
    assert found.alignment == pytest.approx(alignment, abs=0.05)


@pytest.mark.parametrize("rows_per_stage", [1, 300])
def test_a_large_row_is_seen_at_once_and_the_probes_stay_few(rows_per_stage):
    rows = with_large_row(make_rows(300), 299, 100)
    optimizer = Game(Probe).follow(rows, rows_per_stage).optimizer
    assert optimizer.found.safe == pytest.approx(torch.linalg.matrix_norm(rows[0][299], 2).item(), rel=0.2)
    assert optimizer.ifo < 5 * 300


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e6])
def test_a_logistic_loss_is_measured_at_any_scale_of_features(size):
    x = torch.nn.Parameter(torch.zeros(2))
    optimizer = Probe([x], lambda a: torch.nn.functional.softplus(a @ x).mean(), engine="eager", seed=0)
    optimizer.observe(size * torch.tensor([[0.6, 0.8]]))
    optimizer.step()
    assert optimizer.found.mean == pytest.approx(size**2 / 4, rel=0.1)


def test_dropout_does_not_pass_for_curvature():
    x = torch.nn.Parameter(torch.zeros(50))
    optimizer = Probe([x], lambda a: (torch.dropout(a, 0.5, True) @ x).mean() + x @ x, engine="eager", seed=0)
    optimizer.observe(torch.ones(4, 50))
    optimizer.step()
    assert optimizer.found.mean == pytest.approx(2, rel=0.01)


def test_draws_by_size_favour_large_rows_and_stay_unbiased():
    class Drawer(cm.ContinualOptimizer):
        def run_stage(self, stage, z):
            screen(stage)
            draws = stage.draw(stage.rows, 2, favoured(stage, steep={20: 200.0, 30: 50.0}))
            rows, weights = draws.sample(draws.stretch(200_000), 0)
            self.rows, self.weights = rows.flatten(), weights.repeat_interleave(2)
            return z

    rows = with_large_row(with_large_row(with_large_row(make_rows(40), 0, 9), 20, 9), 21, 9)
    optimizer = Game(Drawer, engine="eager").follow(rows, 40).optimizer
    assert torch.isin(optimizer.rows, torch.tensor([0, 20, 21, 30])).double().mean() > 0.4
    shares = torch.bincount(optimizer.rows, optimizer.weights) / len(optimizer.rows)
    torch.testing.assert_close(shares, torch.full_like(rows[1][:, 0], 1 / 40), rtol=0.07, atol=0)


@pytest.mark.parametrize("method", [cm.CSVRG, cm.CSVRE, cm.CSAGA, cm.SGDA, cm.SVRG, cm.LSVRE, cm.PVRSGDA])
def test_each_rule_converges_at_any_scale_and_survives_a_large_row(method):
    rows = make_rows(200)
    games = [Game(method).follow(tuple(scale * field for field in rows), 5) for scale in (1e-3, 1e3)]
    assert games[0].error(rows) < 0.15
    torch.testing.assert_close(games[0].point(), games[1].point())
    assert Game(method).follow(with_large_row(rows, 100, 100), 5).point().norm() < 10


@pytest.mark.parametrize(
    ("method", "options", "times_L"),
    [
        (cm.CSVRG, {}, 0.5 / 5),
        (cm.CSVRG, {"batch_size": 4}, 0.5 * 2 / 5),
        (cm.CSVRE, {}, 0.5 / 5 / 3),
        (cm.CSAGA, {"inner_steps": 1}, 1 / 3),
        (cm.SGDA, {}, 0.5 / math.sqrt(2 * 25)),
        (cm.ExtraGradient, {}, 0.5),
        (cm.SVRG, {"outer_steps": 1}, 0.25 + 0.5 / 5),
        (cm.LSVRE, {"p": 0.01}, 0.25 + 0.5 / 10),
        (cm.ALSVRE, {"p": 0.01, "beta": 3.0, "outer_steps": 1}, 1 / (1 / 0.3 + 2)),
        (cm.PVRSGDA, {"p": 0.01}, 1 / (1 / 0.3 + 4)),
        (cm.Katyusha, {"outer_steps": 1}, 1 / 3),
    ],
)
def test_each_rule_in_a_round_bowl_at_the_second_stage(method, options, times_L):
    x = torch.nn.Parameter(torch.ones(2, dtype=torch.float64))
    options = {"inner_steps": 25, "engine": "eager", "seed": 0} | options
    optimizer = method([x], lambda a: 1.5 * (x - a).square().sum(1).mean(), **options)  # L = 3.
    for row in torch.eye(2, dtype=torch.float64).split(1):
        optimizer.observe(row)
        optimizer.step()
    assert optimizer.step_sizes == pytest.approx([times_L / 3], rel=1e-4)


@pytest.mark.parametrize("method", [cm.LSVRE, cm.CSVRE])
def test_the_extragradient_rules_converge_where_the_players_circle(method):
    rows = make_rows(50, bowl=0.0)
    game = Game(method).follow(rows, 50)
    for _ in range(100):
        game.optimizer.step()
    assert game.error(rows) < 0.05


@pytest.mark.parametrize("seed", range(4))
def test_a_rare_steep_class_is_found_before_long_runs_of_steps(seed):
    # The class weight comes from an integer label, so the rows' sizes do not give it away.
    generator = torch.Generator().manual_seed(0)
    a, b = torch.randn(4000, 10, generator=generator), torch.randn(4000, generator=generator)
    rare = (torch.arange(4000) % 40 == 0).long()
    x = torch.nn.Parameter(torch.zeros(10))

    def loss(batch):
        a, b, rare = batch
        return ((1 + 99 * rare) * (a @ x - b).square()).mean()

    optimizer = cm.LSVRE([x], loss, inner_steps=40_000, seed=seed)
    optimizer.observe((a, b, rare))
    for _ in range(3):
        optimizer.step()
    root = (1 + 99 * rare).sqrt()[:, None]
    exact = torch.linalg.lstsq(root * a, root * b[:, None]).solution[:, 0]
    torch.testing.assert_close(x.detach(), exact, rtol=0, atol=1e-3)


def test_a_large_row_of_the_first_batch_is_followed_too():
    x = torch.nn.Parameter(torch.zeros(1))
    optimizer = Probe([x], lambda a: (a @ x).square().mean(), engine="eager", seed=0)
    optimizer.observe(torch.cat([torch.ones(19, 1), torch.full((1, 1), 30.0)]))
    for _ in range(5):
        optimizer.step()
    assert steep_rows(optimizer.last_stage) == pytest.approx({19: 900}, rel=0.01)


def test_a_row_that_is_steep_only_until_it_is_fitted_does_not_hold_the_steps_back():
    x = torch.nn.Parameter(torch.zeros(1))
    optimizer, found = Probe([x], lambda a: (a @ x).exp().mean(), engine="eager", seed=0), []
    for stage in range(1, 30):
        x.data.fill_(2.0 if stage == 20 else 0.0)
        optimizer.observe(torch.full((1, 1), 5.0 if stage == 20 else 1.0))
        optimizer.step()
        found.append(optimizer.found.mean)
    assert found[19] == pytest.approx(25 * math.exp(10) / 20, rel=0.1)
    assert found[-1] == pytest.approx(1 + 25 / 29, rel=0.3)
