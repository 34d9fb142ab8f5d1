#!/bin/bash
# Submit one SLURM task per subject, and the group level for when they have all ended.
#
#   workflows/slurm/array.sh BIDS_DIR OUTPUT_DIR [fodbids flags]
#
# FODBIDS    the command (default: fodbids), such as "singularity run --cleanenv fodbids.sif"
# RESOURCES  sbatch options for each job
# SUBJECTS   labels to process (default: every sub-* folder)
# AT_ONCE    the most tasks that run together
set -euo pipefail

if [[ ${1:-} == --in-job ]]; then
    read -ra subjects <<<"$2"
    read -ra command <<<"$FODBIDS"
    [[ $5 == participant ]] && subjects=("${subjects[SLURM_ARRAY_TASK_ID]}")
    # The limits are passed as flags because --cleanenv hides SLURM's variables.
    exec "${command[@]}" "${@:3}" --participant-label "${subjects[@]}" \
        --nprocs "${SLURM_CPUS_PER_TASK:-1}" ${SLURM_MEM_PER_NODE:+--mem "$SLURM_MEM_PER_NODE"}
fi

refuse() {
    echo "$1" >&2
    exit 64
}

(($# >= 2)) || refuse "usage: $0 BIDS_DIR OUTPUT_DIR [fodbids flags]"
[[ " ${*:3}" != *" --participant"[-_]label* ]] || refuse "choose subjects with SUBJECTS='01 02'"
bids=$1 out=$2
shift 2

read -rd '' -a subjects <<<"${SUBJECTS:-}" || true
if ((${#subjects[@]} == 0)); then
    shopt -s nullglob
    for folder in "$bids"/sub-*/; do
        subjects+=("$(basename "$folder")")
    done
fi
((${#subjects[@]})) || refuse "$bids: has no sub-* folder"

export FODBIDS=${FODBIDS:-fodbids}
read -ra resources <<<"${RESOURCES:---cpus-per-task=4 --mem=8G --time=02:00:00}"
logs=$out/logs/slurm
mkdir -p "$logs"
job=("$0" --in-job "${subjects[*]}" "$bids" "$out")

array=$(sbatch --parsable --job-name=fodbids "${resources[@]}" --output="$logs/%A_%a.txt" \
    --array="0-$((${#subjects[@]} - 1))%${AT_ONCE:-50}" "${job[@]}" participant "$@")
group=$(sbatch --parsable --job-name=fodbids-group "${resources[@]}" --output="$logs/%j.txt" \
    --dependency="afterany:${array%%;*}" "${job[@]}" group "$@")
echo "Submitted ${#subjects[@]} subject(s) as job $array and the group level as job $group."
echo "Logs: $logs"
