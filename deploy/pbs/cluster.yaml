# skatter scan ... --cluster cluster.yaml. The other settings are as in ../slurm/cluster.yaml.
kind: pbs
minimum: 2   # jobs
maximum: 50
job:         # any option of dask_jobqueue.PBSCluster's jobs
  memory: 3GB
  walltime: "02:00:00"
  # queue: short
  # account: my-project
  # resource_spec: nodes=1:ppn=1,mem=3gb          # for Torque; the default is PBS Professional's select=...
  # job_script_prologue: ["module load python"]   # a job does not inherit your environment
