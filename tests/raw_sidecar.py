"""A sidecar client with which a test can also send messages of its own making."""

from perpro import SidecarClient
from perpro._clients.messages import require_allowed


class RawSidecarClient(SidecarClient):
    @property
    def stub(self):
        return self._stub

    async def verify_subscription(self, request):
        response = await self.stub.VerifySubscription(request)
        require_allowed(response.decision)
        return response
