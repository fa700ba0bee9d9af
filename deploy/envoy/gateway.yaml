# Who may use the listener that has no ext_authz.
resources:
  - "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret
    name: gateway
    validation_context:
      trusted_ca: {filename: /etc/perpro/tls/ca.crt}
      watched_directory: {path: /etc/perpro/tls}
      match_typed_subject_alt_names: [{san_type: DNS, matcher: {exact: perpro-gateway}}]
