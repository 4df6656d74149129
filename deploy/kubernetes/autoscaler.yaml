apiVersion: kubernetes.dask.org/v1
kind: DaskAutoscaler
metadata:
  name: skatter
spec:
  cluster: skatter
  minimum: 1
  maximum: 50
