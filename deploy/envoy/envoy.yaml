# Envoy beside one engine, which listens on 127.0.0.1:8080.
node: {id: perpro, cluster: perpro}
static_resources:
  listeners:
    # The engine's own API, for whoever holds a voucher that the route table accepts.
    - name: native
      address: {socket_address: {address: 0.0.0.0, port_value: 8443}}
      filter_chains:
        - transport_socket:
            name: tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              common_tls_context:
                tls_certificate_sds_secret_configs: &certificate
                  - name: certificate
                    sds_config: {path_config_source: {path: /etc/perpro/envoy/certificate.yaml}}
          filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: native
                use_remote_address: true
                max_request_headers_kb: 96  # a voucher may have 64
                request_headers_timeout: 10s
                # Paths are not normalised: the sidecar refuses an odd one, and the engine gets the one that it checked.
                route_config: &to_the_engine
                  virtual_hosts:
                    - name: engine
                      domains: ["*"]
                      routes: [{match: {prefix: /}, route: {cluster: engine, timeout: 60s}}]
                local_reply_config:
                  mappers:
                    - filter:
                        and_filter:
                          filters:
                            - response_flag_filter: {flags: [UAEX]}
                            - status_code_filter: {comparison: {op: EQ, value: {default_value: 503, runtime_key: none}}}
                      body_format_override:
                        content_type: application/problem+json
                        json_format:
                          type: about:blank
                          title: Service Unavailable
                          status: "%RESPONSE_CODE%"
                          reason: unavailable
                          detail: The sidecar could not decide. Try again shortly.
                http_filters:
                  # The kubelet cannot reach the engine's loopback. Envoy answers these two paths itself.
                  - name: alive
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.health_check.v3.HealthCheck
                      pass_through_mode: false
                      headers: [{name: ":path", string_match: {exact: /.perpro/envoy}}]
                  - name: engine_is_up
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.health_check.v3.HealthCheck
                      pass_through_mode: false
                      headers: [{name: ":path", string_match: {exact: /.perpro/engine}}]
                      cluster_min_healthy_percentages: {engine: {value: 100}}
                  - name: ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      grpc_service: {envoy_grpc: {cluster_name: sidecar}, timeout: 5s}
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                  - &router
                    name: router
                    typed_config: {"@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router}
    # For the gateway alone, which has asked the sidecar already.
    - name: gateway
      address: {socket_address: {address: 0.0.0.0, port_value: 10443}}
      filter_chains:
        - transport_socket:
            name: tls
            typed_config:
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext
              require_client_certificate: true
              common_tls_context:
                tls_certificate_sds_secret_configs: *certificate
                validation_context_sds_secret_config:
                  name: gateway
                  sds_config: {path_config_source: {path: /etc/perpro/envoy/gateway.yaml}}
          filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: gateway
                route_config: *to_the_engine
                http_filters: [*router]
  clusters:
    - name: engine
      connect_timeout: 2s
      health_checks:
        - {tcp_health_check: {}, timeout: 1s, interval: 1s, no_traffic_interval: 1s, reuse_connection: false,
           healthy_threshold: 1, unhealthy_threshold: 2}
      load_assignment:
        cluster_name: engine
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 8080}}}}]}]
    - name: sidecar
      connect_timeout: 1s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          explicit_http_config: {http2_protocol_options: {}}
      load_assignment:
        cluster_name: sidecar
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: 9001}}}}]}]
