# Dask's settings inside the image, for every role.
distributed:
  comm:
    # Whoever can reach a scheduler can run code on the cluster, so only holders of a certificate may.
    require-encryption: true
    tls:
      ca-file: /certs/ca.crt
      scheduler: {cert: /certs/tls.crt, key: /certs/tls.key}
      worker: {cert: /certs/tls.crt, key: /certs/tls.key}
      client: {cert: /certs/tls.crt, key: /certs/tls.key}
    timeouts:
      connect: 120s  # The scheduler may still be starting.
  scheduler:
    allowed-failures: 20  # A worker that is pre-empted counts against the tasks that it was running.
  dashboard:
    link: "http://127.0.0.1:{port}/status"  # Published on the host's loopback, or forwarded to it.
