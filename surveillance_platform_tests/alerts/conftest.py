import pytest

from surveillance_platform_tests.alerts.servers import webhook


@pytest.fixture
def hook():
    with webhook() as server:
        yield server
