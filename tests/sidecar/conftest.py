import pytest


@pytest.fixture
async def sidecar(fed):
    """A client of the Ruote sidecar."""
    return await fed.start_sidecar()


@pytest.fixture
def decide(fed, sidecar):
    """The reason for which the voucher's subject is denied an action, or None."""

    async def decide(voucher, action="inspect", who=None, client=sidecar):
        credentials = fed.credentials(who or voucher.unverified.subject)
        return (await client.verify(credentials, voucher, engine="ruote", workflow="billing", action=action)).reason

    return decide
