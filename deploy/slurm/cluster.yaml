# skatter scan ... --cluster cluster.yaml
kind: slurm
minimum: 2   # jobs
maximum: 50
job:         # any option of dask_jobqueue.SLURMCluster's jobs
  cores: 1
  memory: 3GB
  walltime: "02:00:00"
  log_directory: skatter-logs
  # queue: short
  # account: my-project
  # interface: ib0
  # python: apptainer exec skatter.sif python
# scheduler: {host: 10.1.2.3, port: 8786}   # where workers reach this command; by default, any interface
# key_directory: ~                          # shared with the workers; by default, the current folder
