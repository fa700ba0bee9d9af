"""A `grpc.aio` server whose Verify decodes the request and does nothing. Its process is set up as a sidecar's is."""

import sys

import grpc

from perpro._service.grpc_threads import patient_threads
from perpro._service.process import run_loop, settle
from perpro.v1 import voucher_service_pb2 as pb

_ALLOWED = pb.VerifyResponse(decision=pb.Decision(allowed=True))


async def verify(request: pb.VerifyRequest, context: object) -> pb.VerifyResponse:
    return _ALLOWED


async def serve(address: str) -> None:
    handler = grpc.unary_unary_rpc_method_handler(
        verify, pb.VerifyRequest.FromString, pb.VerifyResponse.SerializeToString
    )
    with patient_threads():
        server = grpc.aio.server(
            handlers=[grpc.method_handlers_generic_handler("perpro.v1.VoucherService", {"Verify": handler})]
        )
    server.add_insecure_port(address)
    await server.start()
    settle()
    await server.wait_for_termination()


if __name__ == "__main__":
    run_loop(serve(sys.argv[1]))
