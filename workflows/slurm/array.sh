#!/bin/bash
# Submit one SLURM task per subject, and the group level for when they have all ended.
#
#   workflows/slurm/array.sh BIDS_DIR OUTPUT_DIR [fodbids flags]
#
# FODBIDS    the command (default: fodbids), such as "singularity run --cleanenv fodbids.sif"
# RESOURCES  sbatch options for each job
# SUBJECTS   labels to process (default: every sub-* folder)
# AT_ONCE    the most tasks that run together
# ARRAY_SIZE the most tasks in one array (default: 1000); further arrays follow in turn
set -euo pipefail

if [[ ${1:-} == --in-job ]]; then
    read -ra subjects <<<"$2"
    read -ra command <<<"$FODBIDS"
    [[ $5 == participant ]] && subjects=("${subjects[SLURM_ARRAY_TASK_ID]}")
    # The limits are passed as flags because --cleanenv hides SLURM's variables.
    cpus=${SLURM_CPUS_PER_TASK:-1}
    memory=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * cpus))}
    flags=(--nprocs "$cpus")
    ((memory == 0)) || flags+=(--mem "$memory")
    ((${#subjects[@]} == 0)) || flags+=(--participant-label "${subjects[@]}")
    exec "${command[@]}" "${@:3}" "${flags[@]}"
fi

refuse() {
    echo "$1" >&2
    exit 64
}

(($# >= 2)) || refuse "usage: $0 BIDS_DIR OUTPUT_DIR [fodbids flags]"
[[ " ${*:3}" != *" --participant"[-_]label* ]] || refuse "choose subjects with SUBJECTS='01 02'"
size=${ARRAY_SIZE:-1000}
[[ $size =~ ^[1-9][0-9]*$ ]] || refuse "ARRAY_SIZE must be a positive whole number"
bids=$1 out=$2
shift 2

read -rd '' -a subjects <<<"${SUBJECTS:-}" || true
if ((${#subjects[@]} == 0)); then
    shopt -s nullglob
    for folder in "$bids"/sub-*/; do
        folder=${folder%/}
        subjects+=("${folder##*/}")
    done
fi
((${#subjects[@]})) || refuse "$bids: has no sub-* folder"

export FODBIDS=${FODBIDS:-fodbids}
read -ra resources <<<"${RESOURCES:---cpus-per-task=4 --mem=8G --time=02:00:00}"
logs=$out/logs/slurm
mkdir -p "$logs"

# Each array waits for the one before it, so AT_ONCE holds for the study as a whole.
arrays=() after=()
for ((first = 0; first < ${#subjects[@]}; first += size)); do
    part=("${subjects[@]:first:size}")
    array=$(sbatch --parsable --job-name=fodbids "${resources[@]}" --output="$logs/%A_%a.txt" \
        --array="0-$((${#part[@]} - 1))%${AT_ONCE:-50}" ${after[@]+"${after[@]}"} \
        "$0" --in-job "${part[*]}" "$bids" "$out" participant "$@")
    arrays+=("${array%%;*}")
    after=("--dependency=afterany$(printf ':%s' "${arrays[@]}")")
done
everyone=${subjects[*]}
((${#everyone} < 100000)) || everyone= # Too long for one argument: take all that have results.
group=$(sbatch --parsable --job-name=fodbids-group "${resources[@]}" --output="$logs/%j.txt" \
    "${after[@]}" "$0" --in-job "$everyone" "$bids" "$out" group "$@")
echo "Submitted ${#subjects[@]} subject(s) as job ${arrays[*]} and the group level as job $group."
echo "Logs: $logs"
