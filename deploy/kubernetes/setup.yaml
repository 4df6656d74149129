# Shared storage, Dask's settings and the network policy. docs/clusters.md makes the skatter-tls secret.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: skatter-data
spec:
  accessModes: [ReadWriteMany]
  resources: {requests: {storage: 100Gi}}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: skatter-dask
data:
  DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
  DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT: 600s
  DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /etc/skatter-tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /etc/skatter-tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /etc/skatter-tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /etc/skatter-tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /etc/skatter-tls/tls.key
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /etc/skatter-tls/tls.crt
  DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /etc/skatter-tls/tls.key
  # The operator cannot speak TLS, so it scales through this API. No route serves logs or task data.
  DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES: "['distributed.http.health', 'distributed.http.scheduler.api']"
  DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE: "False"
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: skatter
spec:
  podSelector:
    matchExpressions: [{key: dask.org/cluster-name, operator: In, values: [skatter, skatter-scan]}]
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchExpressions: [{key: dask.org/cluster-name, operator: In, values: [skatter, skatter-scan]}]
        - podSelector:
            matchLabels: {skatter-client: "true"}
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
      ports: [{port: 8787, protocol: TCP}]
