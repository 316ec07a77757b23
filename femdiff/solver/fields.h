/* Loops over the FIELDS unknowns of each node, of which the first CELLS are densities. The prelude
   gives both numbers. */

#include "rows.h"

/* The place of field f at node i. */
#define AT (FIELDS * i + f)

#define FOR_FIELDS(...) \
    _Pragma("GCC unroll 12") for (int f = 0; f < FIELDS; f++) FOR_LANES(__VA_ARGS__)

static inline void add_lanes(int count, double sums[][LANES], double *out) {
    for (int f = 0; f < count; f++) out[f] = added(sums[f]);
}
