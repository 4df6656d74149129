# skatter scan ... --cluster cluster.yaml. The other settings are as in ../slurm/cluster.yaml.
kind: sge
minimum: 2   # jobs
maximum: 50
job:         # any option of dask_jobqueue.SGECluster's jobs
  memory: 3GB
  resource_spec: mem_free=3G   # the same memory, under your site's name for it
  walltime: "02:00:00"
  # queue: all.q
  # project: my-project
  # job_script_prologue: ["module load python"]   # a job does not inherit your environment
