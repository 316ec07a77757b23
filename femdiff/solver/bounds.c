/* The loops of bounds.py. `mass` is zero for the fixed unknowns, which take no part. */

#include "fields.h"

/* ρ in each lane of the chunk, with nothing negative counted. */
#define TOTAL(total, u)         \
    double total[LANES] = {0};  \
    for (int f = 0; f < CELLS; f++) FOR_LANES(total[l] += u[AT] < 0 ? 0 : u[AT];)

static inline double capacity_weight(int f, double value, double total, const double *floors) {
    return f < CELLS ? value * (total < 1 ? 1 - total : 0) : value - floors[f];
}

/* Clip, and add to `lost` the mass that each unknown loses by it. Sums the mass `moved`. */
void clip(const Rows *rows, const double *floors, const double *mass, double keep, double *u,
          double *lost, double *moved) {
    double sums[FIELDS][LANES] = {0};
    FOR_CHUNKS(
        TOTAL(total, u)
        FOR_FIELDS(
            const double raised = u[AT] < floors[f] ? floors[f] : u[AT];
            const double within = f < CELLS && total[l] > 1 ? raised / total[l] : raised;
            const double excess = mass[AT] * (u[AT] - within);
            u[AT] = within;
            lost[AT] = (keep ? lost[AT] : 0) + excess;
            sums[f][l] += fabs(excess);
        )
    )
    add_lanes(FIELDS, sums, moved);
}

/* The mass that each unknown has room for. Gives each field's sum of that, and then of `lost`. */
void capacities(const Rows *rows, const double *floors, const double *mass, const double *u,
                const double *lost, double *capacity, double *out) {
    double sums[2 * FIELDS][LANES] = {0};
    FOR_CHUNKS(
        TOTAL(total, u)
        FOR_FIELDS(
            sums[f][l] += capacity[AT] = mass[AT] * capacity_weight(f, u[AT], total[l], floors);
            sums[FIELDS + f][l] += lost[AT];
        )
    )
    add_lanes(2 * FIELDS, sums, out);
}

/* What a node lost, over the capacity of its neighbours. If they have none, it stays lost. */
void offer(const Rows *rows, const double *capacity, double *lost, double *share) {
    FOR_CHUNKS(for (int f = 0; f < FIELDS; f++) {
        int any = 0;
        for (int l = 0; l < lanes; l++) any |= lost[FIELDS * (first + l) + f] != 0;
        FOR_LANES(share[AT] = 0;)
        if (!any) continue;
        GATHER(nearby, weights, fabs(w) * capacity[FIELDS * j + f])
        FOR_LANES(if (nearby[l] > 1e-200) { share[AT] = lost[AT] / nearby[l]; lost[AT] = 0; })
    })
}

void accept(const Rows *rows, const double *floors, const double *mass, const double *share,
            double *u) {
    FOR_CHUNKS(
        TOTAL(total, u)
        for (int f = 0; f < FIELDS; f++) {
            GATHER(offered, weights, fabs(w) * share[FIELDS * j + f])
            FOR_LANES(
                u[AT] += mass[AT] ? capacity_weight(f, u[AT], total[l], floors) * offered[l] : 0;
            )
        }
    )
}

void fill(const Rows *rows, const double *floors, const double *mass, const double *shares,
          double *u) {
    FOR_CHUNKS(
        TOTAL(total, u)
        FOR_FIELDS(u[AT] += mass[AT] ? shares[f] * capacity_weight(f, u[AT], total[l], floors) : 0;)
    )
}
