#!/bin/bash
# A Slurm job that goes on past its time limit and the loss of a host. The arguments are femdiff's:
#     sbatch --nodes=2-4 --ntasks-per-node=32 --time=4:00:00 femdiff.sbatch run case.toml --out run
# FEMDIFF_LAUNCHER replaces the launcher below, as with "srun --mpi=pmix" for Open MPI.
#SBATCH --requeue --open-mode=append --signal=B:USR1@300
read -ra launcher <<<"${FEMDIFF_LAUNCHER:-srun --mpi=pmi2}"
# As srun --kill-on-bad-exit, whatever the launcher: the other tasks would wait for a dead one.
export SLURM_KILL_BAD_EXIT=1

out='' before=''
for argument; do
    [[ $before == --out ]] && out=$argument
    [[ $argument == --out=* ]] && out=${argument#--out=}
    before=$argument
done
if [[ -z $out ]]; then
    echo "error: the job must know where its checkpoints go. Give --out FOLDER." >&2
    exit 2
fi
[[ $out == /* ]] || out=./$out

# A sweep or a cohort resumes by being run again, and a fit starts anew.
[[ $1 == sweep || $1 == cohort || $1 == fit ]] || set -- "$@" --restart

# How far the work is. A calibration's last run starts anew each time, so only its search counts.
progress() {
    cksum "$out/checkpoints/calibration.json" ||
        find -L "$out" -name 'checkpoint-*.h5' -o -name 'record-*.json' | sort
} 2>/dev/null

earlier=$(progress) warned=
trap 'warned=yes; kill -USR1 $!' USR1
"${launcher[@]}" femdiff "$@" &
# `wait` returns early on a signal, even if the launcher ends in the same moment.
while wait $!; status=$?; ((status > 128)) && kill -0 $! 2>/dev/null; do :; done
wait $!; last=$?; ((last == 127)) || status=$last

# Only an attempt that ran out of time and got further is worth another.
if [[ $warned && $status != 0 && $(progress) != "$earlier" ]] && ((${SLURM_RESTART_COUNT:-0} < 100)); then
    task=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
    scontrol requeue "${task:-$SLURM_JOB_ID}"
fi
exit "$status"
