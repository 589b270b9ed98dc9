#!/usr/bin/env bash
#SBATCH --job-name=scene-unmix
#SBATCH --array=1-4
#SBATCH --cpus-per-task=8
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --signal=B:TERM@120
#
# Every task runs the same batch on the cores of its own node, and takes the scenes that no other has. With
# scene-unmix's environment active:
#
#   sbatch --array=1-10 deploy/slurm/array.sbatch 'scenes/*.tif' --library library.csv -o results --like-first
set -euo pipefail

for argument in "$@"; do
    if [[ $argument == --overwrite ]]; then
        echo "A task that starts late would overwrite the others' work: pass --redo-changed, or a new folder." >&2
        exit 2
    fi
done

cores=${SLURM_CPUS_PER_TASK:-1}
mebibytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cores))}
limit=()
if ((mebibytes)); then # One share is for the command itself. SLURM's 0 stands for the whole node.
    limit=(--memory-limit "$((mebibytes / (cores + 1)))MiB")
fi

# With exec, the signal before the time limit reaches scene-unmix. Flags among the arguments come later, and win.
exec scene-unmix batch --workers "$cores" "${limit[@]}" "$@"
