#!/bin/bash
# Submits a scaling study or one factorization, with the settings of the site file.
set -euo pipefail

usage() {
    cat <<'TEXT'
usage: slurm/submit.sh study (--nodes LIST | --tasks LIST) [OPTION ...] [-- OPTIONS OF benchmarks/scaling run]
       slurm/submit.sh qr    (--nodes N | --tasks N)       [OPTION ...]  -- ARGUMENTS OF bgs-mpi qr

  --nodes LIST          node counts, such as 1,2,4,8; or 1..8, which doubles from 1 up to 8
  --tasks LIST          task counts, likewise
  --out DIR             for results and logs (results/scaling for a study, . for qr)
  --dry-run             print the sbatch commands, and submit nothing
  --strong-rows N       rows of the whole matrix in the strong study
  --weak-rows N         rows per rank in the weak study

A study is a strong and a weak job for each count, a calibration job at the largest, and a plot job after them all.
Submit it again to run what is missing. The site file is slurm/site.sh, or the file that BGS_MPI_SITE names.
TEXT
}

fail() {
    echo "submit.sh: $1 (see --help)" >&2
    exit 2
}

# Fills the array `counts`, in rising order.
read_counts() {
    local count
    if [[ $1 =~ ^([1-9][0-9]*)\.\.([1-9][0-9]*)$ ]] && ((BASH_REMATCH[1] <= BASH_REMATCH[2])); then
        counts=()
        for ((count = BASH_REMATCH[1]; count < BASH_REMATCH[2]; count *= 2)); do counts+=("$count"); done
        counts+=("${BASH_REMATCH[2]}")
    elif [[ $1 =~ ^[1-9][0-9]*(,[1-9][0-9]*)*$ ]]; then
        mapfile -t counts < <(tr , '\n' <<<"$1" | sort -nu)
    else
        fail "'$1' is not a list of counts"
    fi
}

# Runs sbatch with the site's options and these arguments, and adds the job to `job_ids`.
submit() {
    local id command=(sbatch --parsable --export=ALL --time="$TIME_LIMIT" --output="$out/%x-%j.log")
    if [[ -n $ACCOUNT ]]; then command+=(--account="$ACCOUNT"); fi
    if [[ -n $PARTITION ]]; then command+=(--partition="$PARTITION"); fi
    command+=("$@")
    if $dry_run; then
        id=JOB$((${#job_ids[@]} + 1))
        echo "$(printf '%q ' "${command[@]}") # $id"
    else
        id=$("${command[@]}")
        # On a federation, sbatch prints "id;cluster".
        id=${id%%;*}
        echo "submitted job $id"
    fi
    job_ids+=("$id")
}

# submit_ranks COUNT SCRIPT [ARGUMENT ...]
submit_ranks() {
    local size=(--ntasks="$1")
    if [[ $unit == --nodes ]]; then
        size=(--nodes="$1" --ntasks="$(($1 * TASKS_PER_NODE))" --ntasks-per-node="$TASKS_PER_NODE")
    fi
    submit "${size[@]}" --cpus-per-task="$CPUS_PER_TASK" "${SBATCH_OPTIONS[@]}" "$BGS_MPI_ROOT/slurm/$2.sbatch" "${@:3}"
}

task="" unit="" out="" dry_run=false
counts=() strong=() weak=() job_ids=()
while (($#)); do
    case $1 in
        study | qr) task=$1 ;;
        --dry-run) dry_run=true ;;
        -h | --help) usage && exit ;;
        --) shift && break ;;
        --nodes | --tasks | --out | --strong-rows | --weak-rows)
            (($# > 1)) || fail "$1 needs a value"
            [[ $1 != --*-rows || $2 =~ ^[1-9][0-9]*$ ]] || fail "$1 needs a positive integer, not '$2'"
            case $1 in
                --out) out=$2 ;;
                --strong-rows) strong=(--rows "$2") ;;
                --weak-rows) weak=(--rows "$2") ;;
                *) unit=$1 && read_counts "$2" ;;
            esac
            shift
            ;;
        *) fail "unknown argument '$1'" ;;
    esac
    shift
done
[[ -n $task ]] || fail "say what to submit: study or qr"
[[ -n $unit ]] || fail "give --nodes or --tasks"
if [[ $task == qr ]]; then
    ((${#counts[@]} == 1 && $# > 0)) || fail "qr takes one count, and a file after --"
    out=${out:-.}
fi
out=${out:-results/scaling}

# Slurm runs a copy of a batch script, which therefore cannot find its neighbours by itself.
BGS_MPI_ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
BGS_MPI_SITE=${BGS_MPI_SITE:-$BGS_MPI_ROOT/slurm/site.sh}
[[ -f $BGS_MPI_SITE ]] || fail "there is no site file $BGS_MPI_SITE"
export BGS_MPI_ROOT BGS_MPI_SITE
# shellcheck source=slurm/site.sh
source "$BGS_MPI_SITE"
# Slurm does not create the log's folder, and without it a job dies with no message.
$dry_run || mkdir -p "$out"

if [[ $task == qr ]]; then
    submit_ranks "${counts[0]}" qr "$@"
    exit
fi
for count in "${counts[@]}"; do
    submit_ranks "$count" strong --out "$out" "$@" "${strong[@]}"
    submit_ranks "$count" weak --out "$out" "$@" "${weak[@]}"
done
submit_ranks "${counts[-1]}" calibration --out "$out" "$@"
# afterany: a job that ran out of time has still saved the cases that it finished.
submit --ntasks=1 --dependency="afterany:$(IFS=: && echo "${job_ids[*]}")" "$BGS_MPI_ROOT/slurm/plot.sbatch" "$out"
