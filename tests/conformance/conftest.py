import pytest

from tests.conformance.methods import KINDS, METHODS


@pytest.fixture(params=METHODS, ids=lambda method: method.__name__)
def method(request):
    return request.param


@pytest.fixture(params=KINDS, ids=lambda method: method.__name__)
def kind(request):
    """For what the base class does on its own, and no method has a hand in."""
    return request.param
