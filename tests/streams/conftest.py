import pytest

from torch_cminimax._engine.native import tape


@pytest.fixture
def native_calls(monkeypatch):
    calls = []
    monkeypatch.setattr(
        "torch_cminimax.optim._core.queue.run_tape", lambda *given: calls.append(tape.run_tape(*given))
    )
    return calls
