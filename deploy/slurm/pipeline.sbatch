#!/bin/bash
# Holds the scheduler and the pipeline, which submit further jobs for the workers. From the root of the checkout, with
# the environment active:
#
#   sbatch deploy/slurm/pipeline.sbatch pipelines/example.toml --interface ib0
#
#SBATCH --job-name=panelpipe-run
#SBATCH --dependency=singleton
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=06:00:00
set -euo pipefail

exec python deploy/slurm/run_on_slurm.py "$@"
