/* The loops of bounds.py. `mass` is zero on the fixed nodes, which take no part. */

#include "rows.h"

static inline double capacity_weight(double density) { return density * (1 - density); }

/* Clip, and add to `lost` the mass that each node loses by it. Returns the mass moved. */
double clip(const Rows *rows, const double *mass, double keep, double *density, double *lost) {
    double moved[LANES] = {0};
    FOR_ROWS(
        const double excess = mass[i] * (density[i] - clipped(density[i]));
        density[i] = clipped(density[i]);
        lost[i] = (keep ? lost[i] : 0) + excess;
        moved[l] += fabs(excess);
    )
    return added(moved);
}

/* The mass that each node has room for. Returns its sum, and that of `lost`. */
void capacities(const Rows *rows, const double *mass, const double *density, const double *lost,
                double *capacity, double *sums) {
    double all[LANES] = {0}, owed[LANES] = {0};
    FOR_ROWS(all[l] += capacity[i] = mass[i] * capacity_weight(density[i]); owed[l] += lost[i];)
    sums[0] = added(all);
    sums[1] = added(owed);
}

/* What a node lost, over the capacity of its neighbours. If they have none, it stays lost. */
void offer(const Rows *rows, const double *capacity, double *lost, double *share) {
    FOR_CHUNKS(
        int any = 0;
        for (int l = 0; l < lanes; l++) any |= lost[first + l] != 0;
        FOR_LANES(share[i] = 0;)
        if (!any) continue;
        GATHER(nearby, weights, fabs(w) * capacity[j])
        FOR_LANES(if (nearby[l] > 1e-200) { share[i] = lost[i] / nearby[l]; lost[i] = 0; })
    )
}

void accept(const Rows *rows, const double *mass, const double *share, double *density) {
    FOR_CHUNKS(
        GATHER(offered, weights, fabs(w) * share[j])
        FOR_LANES(density[i] += mass[i] ? capacity_weight(density[i]) * offered[l] : 0;)
    )
}

void fill(const Rows *rows, const double *mass, double share, double *density) {
    FOR_ROWS(density[i] += mass[i] ? share * capacity_weight(density[i]) : 0;)
}
