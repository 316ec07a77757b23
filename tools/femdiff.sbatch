#!/bin/bash
# A Slurm job that goes on past its time limit and the loss of a host. The arguments are femdiff's:
#     sbatch --nodes=2-4 --ntasks-per-node=32 --time=4:00:00 femdiff.sbatch run case.toml --out run
# FEMDIFF_LAUNCHER replaces the launcher below, as with "srun --mpi=pmix" for Open MPI.
#SBATCH --requeue --open-mode=append --signal=B:USR1@300
read -ra launcher <<<"${FEMDIFF_LAUNCHER:-srun --mpi=pmi2}"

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

checkpoints() {
    find -H "$out" -name 'checkpoint-*.h5' -print -o -name calibration.json -exec cksum {} + \
        2>/dev/null | sort
}

earlier=$(checkpoints) warned=
trap 'warned=yes; kill -USR1 $!' USR1
"${launcher[@]}" femdiff "$@" --restart &
while wait $!; status=$?; ((status > 128)) && kill -0 $! 2>/dev/null; do :; done
# `wait` returns early on a signal, even if the launcher ends in the same moment.
wait $!; last=$?; ((last == 127)) || status=$last

# Only an attempt that ran out of time and got further is worth another, so this cannot loop.
if [[ $warned && $status != 0 && $(checkpoints) != "$earlier" ]]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
