# A file of its own, since only then does Envoy read the certificate again when the Secret changes.
resources:
  - "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.Secret
    name: certificate
    tls_certificate:
      certificate_chain: {filename: /etc/perpro/tls/tls.crt}
      private_key: {filename: /etc/perpro/tls/tls.key}
      watched_directory: {path: /etc/perpro/tls}
