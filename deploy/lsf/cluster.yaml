# skatter scan ... --cluster cluster.yaml. The other settings are as in ../slurm/cluster.yaml.
kind: lsf
minimum: 2   # jobs
maximum: 50
job:         # any option of dask_jobqueue.LSFCluster's jobs
  memory: 3GB
  walltime: "02:00:00"
  # queue: short
  # project: my-project
  # lsf_units: mb   # your site's LSF_UNIT_FOR_LIMITS; by default, as lsf.conf has it, or else kb
  # job_extra_directives: ['-R "select[mem>3000] rusage[mem=3000]"']   # if memory must also be reserved
