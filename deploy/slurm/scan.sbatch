#!/bin/bash
# Runs skatter and its Dask scheduler in a small job, which submits the workers' jobs.
#   sbatch scan.sbatch cluster.yaml scan cohort.zarr --pheno traits.tsv --sets genes.setid --out run
# If this job is pre-empted, it is queued again and resumes.
#SBATCH --job-name=skatter-client
#SBATCH --cpus-per-task=1
#SBATCH --mem=8G
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@120
#SBATCH --output=skatter-%j.log
#SBATCH --open-mode=append
set -euo pipefail

cluster=$1
shift
# Workers' jobs must not inherit this job's own memory request.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU
exec skatter "$@" --cluster "$cluster"
