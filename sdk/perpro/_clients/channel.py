"""A gRPC channel to one sidecar, or to its replicas."""

import json

import grpc

from perpro._core.addresses import check_sidecar_address

_OPTIONS = (
    ("grpc.enable_http_proxy", 0),  # an http_proxy variable must not carry secrets off the machine
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),  # the default lets a restarted sidecar wait two minutes
)
# Calls go round the replicas that report themselves healthy, which one that drains or is stale does not.
_BALANCED = json.dumps({"loadBalancingConfig": [{"round_robin": {}}], "healthCheckConfig": {"serviceName": ""}})
_APART = (("grpc.use_local_subchannel_pool", 1), ("grpc.client_idle_timeout_ms", 10_000))


def open_channel(address: str, tls: grpc.ChannelCredentials | None, *, apart: bool = False) -> grpc.aio.Channel:
    """One that is `apart` shares no connection with another, and lets go of its own soon after its last call."""
    first, *others = check_sidecar_address(address, encrypted=tls is not None)
    options: list[tuple[str, object]] = [*_OPTIONS, *(_APART if apart else ())]
    if others or tls is not None:
        options += [("grpc.service_config", _BALANCED), ("grpc.dns_min_time_between_resolutions_ms", 1_000)]
    if others:
        address = f"ipv4:{','.join([first, *others])}"
        options.append(("grpc.default_authority", first))
    return (
        grpc.aio.insecure_channel(address, options) if tls is None else grpc.aio.secure_channel(address, tls, options)
    )
