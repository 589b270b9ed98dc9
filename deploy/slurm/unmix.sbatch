#!/usr/bin/env bash
#SBATCH --job-name=scene-unmix
#SBATCH --cpus-per-task=2
#SBATCH --mem=6G
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@120
#
# This job holds the scheduler and submits the workers as jobs of their own. With scene-unmix's
# environment active:
#
#   sbatch deploy/slurm/unmix.sbatch --jobs 4 run SCENE LIBRARY -o OUT.zarr --resume
set -euo pipefail

# SLURM runs a copy of this script, which therefore cannot find its neighbours by itself.
here=$(realpath "${SCENE_UNMIX_SLURM:-deploy/slurm}")
DASK_CONFIG=$(realpath -e "${DASK_CONFIG:-$here/cpu.yaml}")
export DASK_CONFIG

# With exec, the signal before the time limit reaches scene-unmix, which writes a checkpoint.
exec python "$here/with_workers.py" "$@"
