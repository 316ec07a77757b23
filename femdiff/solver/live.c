/* Waking nodes, layer by layer around those that matter. */

#include <string.h>

#include "rows.h"

/* The highest density on the wall, where a node lacks some of its couplings, after `time` more at
   the present rate. */
double on_wall(const Rows *rows, const uint8_t *complete, const double *diagonal,
               const double *whole_diagonal, const double *density, const double *rate,
               double time) {
    double most[LANES] = {0};
    FOR_CHUNKS(if (!complete[first / LANES]) FOR_LANES(
        const double later = density[i] + (rate[i] > 0 ? time * rate[i] : 0);
        most[l] = diagonal[i] != whole_diagonal[i] && later > most[l] ? later : most[l];
    ))
    return greatest(most);
}

/* Mark the nodes above a density, and list those that border others. Returns how many. */
int64_t above(const Rows *whole, const Rows *rows, const double *density, double limit,
              uint8_t *restrict seen, int32_t *found) {
    int64_t count = 0;
    FOR_ROWS(seen[i] = density[i] > limit;)
    FOR_CHUNKS(
        uint8_t some = 0, all[LANES];
        for (int l = 0; l < lanes; l++) some |= all[l] = seen[first + l];
        if (!some) continue;
        for (int64_t k = whole->starts[first / LANES]; k < whole->starts[first / LANES + 1]; k++)
            for (int l = 0; l < lanes; l++) all[l] &= seen[whole->columns[LANES * k + l]];
        for (int l = 0; l < lanes; l++) {
            found[count] = first + l;
            count += seen[first + l] & !all[l];
        }
    )
    return count;
}

/* Mark and list the neighbours of some nodes that are not marked yet, ghosts included. */
int64_t around(const Rows *rows, int64_t length, const int32_t *nodes, uint8_t *restrict seen,
               int32_t *restrict found) {
    const int64_t *restrict starts = rows->starts;
    const int32_t *restrict columns = rows->columns;
    int64_t count = 0;
    /* Fetched ahead, or each read of the columns would wait for the one before. */
    for (int64_t k = 0; k < length; k += 32) {
        for (int64_t n = k + 32; n < k + 64 && n < length; n++)
            FOR_ENTRIES(starts, nodes[n]) __builtin_prefetch(columns + e);
        for (int64_t n = k; n < k + 32 && n < length; n++) FOR_ENTRIES(starts, nodes[n]) {
            const int32_t j = columns[e];
            found[count] = j;
            count += !seen[j];
            seen[j] = 1;
        }
    }
    return count;
}

/* Copy the live chunks of the `whole` of K to `rows`, with only the couplings between live nodes,
   whose sums go in `diagonal`. A chunk that has all of its couplings is `complete`. */
void couple(const Rows *whole, const Rows *rows, const uint8_t *live, uint8_t *complete,
            int32_t *restrict bands, int32_t *restrict columns, double *restrict weights,
            float *restrict weights_f32, double *diagonal) {
    FOR_CHUNKS(
        const int64_t chunk = first / LANES, from = LANES * whole->starts[chunk];
        const int64_t to = LANES * rows->starts[c_], length = LANES * rows->starts[c_ + 1] - to;
        const int32_t *restrict their_columns = whole->columns + from;
        const double *restrict their_weights = whole->weights + from;
        const int32_t *their_bands = whole->bands + from / LANES;
        for (int64_t k = 0; k < length / LANES; k++) bands[to / LANES + k] = their_bands[k];
        if (their_bands[0] < 0) /* a banded chunk never reads its columns */
            memcpy(columns + to, their_columns, length * sizeof(int32_t));
        if (complete[chunk]) {
            for (int64_t e = 0; e < length; e++)
                weights_f32[to + e] = weights[to + e] = their_weights[e];
            continue;
        }
        int32_t own[LANES] = {0}, both[LANES], all = 1;
        double sum[LANES] = {0};
        FOR_LANES(own[l] = live[i];)
        for (int64_t k = 0; k < length; k += LANES) {
            for (int l = 0; l < LANES; l++) all &= both[l] = own[l] & live[their_columns[k + l]];
            FOR_LANES(
                const double weight = both[l] * their_weights[k + l];
                sum[l] += weights[to + k + l] = weight;
                weights_f32[to + k + l] = weight;
            )
        }
        FOR_LANES(diagonal[i] = sum[l];)
        complete[chunk] = all;
    )
}
