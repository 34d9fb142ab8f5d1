#!/bin/sh
# Train a network on some subjects of a study, then compare it with CSD on the others.
#
#   train_study.sh BIDS_DIR OUTPUT_DIR MODEL "01 02 03" "04 05" [flags for fodbids train]
#
# Run it again to resume.
set -euf

if [ "$#" -lt 5 ]; then
    sed -n '2,6s/^# \{0,1\}//p' "$0" >&2
    exit 64
fi
bids=$1 out=$2 model=$3 training=$4 testing=$5
shift 5
weights=$out/models/$model.npz

# The lists of subjects are split into words on purpose.
# shellcheck disable=SC2086
{
    [ -f "$weights" ] ||
        fodbids train "$model" "$weights" --bids-dir "$bids" --participant-label $training "$@"
    fodbids "$bids" "$out/fodbids" participant --participant-label $testing \
        --models "$model" csd --model-file "$weights"
    fodbids "$bids" "$out/fodbids" group --participant-label $testing --reference-model csd
}
