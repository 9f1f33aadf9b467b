import pytest

from tests.conformance.methods import METHODS


@pytest.fixture(params=METHODS, ids=lambda method: method.__name__)
def method(request):
    return request.param
