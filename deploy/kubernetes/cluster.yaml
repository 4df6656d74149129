# skatter scan ... --cluster cluster.yaml, from a pod that mounts the data and the TLS secret.
kind: kubernetes
manifests: [daskcluster.yaml, autoscaler.yaml]
tls:
  ca: /etc/skatter-tls/tls.crt
  cert: /etc/skatter-tls/tls.crt
  key: /etc/skatter-tls/tls.key
# namespace: genetics               # by default, the current context's
# address: tls://127.0.0.1:8786     # from outside Kubernetes, through kubectl port-forward
# timeout: 600                      # seconds to wait for the scheduler
