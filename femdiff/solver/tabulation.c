/* A law that is a polynomial on each of many pieces of [0, 1]. */

#include <string.h>

#include "rows.h"

/* As in tabulation.py. Cells divide each of so many octaves below 1 into 2^BITS equal parts. */
#define OCTAVES 48
#define BITS 10
#define TERMS 5

typedef struct {
    double start, c[TERMS]; /* Φ in rising powers of ρ - start */
} Piece;

typedef struct {
    const int32_t *first; /* the piece in which each cell begins */
    const Piece *pieces;  /* with one more, which starts beyond 1 */
} Table;

/* The leading bits of a density are the number of its cell, whose pieces are then bisected. */
static inline int64_t piece_at(const Table *law, double density) {
    int64_t bits;
    memcpy(&bits, &density, sizeof bits);
    const int64_t cell = (bits >> (52 - BITS)) - ((1023 - OCTAVES) << BITS) + 1;
    const int32_t *first = law->first + (cell > 0 ? cell : 0);
    int64_t piece = first[0];
    for (int32_t count = first[1] - first[0]; count > 1; count /= 2)
        piece += (count + 1) / 2 * (density >= law->pieces[piece + (count + 1) / 2].start);
    return piece + (density >= law->pieces[piece + 1].start);
}

/* Φ and D, times the factor. Outside [0, 1], D stays as it is at the nearer end. */
#define EVALUATE(piece)                                                            \
    FOR_LANES(                                                                     \
        const double *c = piece.c, s = within[l] - piece.start;                    \
        const double d = c[1] + s * (2 * c[2] + s * (3 * c[3] + s * 4 * c[4]));    \
        const double phi = c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * c[4]))); \
        diffusivity[i] = factor * d;                                               \
        potential[i] = factor * (phi + d * (density[i] - within[l]));              \
    )

/* Most chunks lie wholly in the piece of the one before, and then need no search. */
void evaluate(const Rows *rows, const Table *table, double factor, const double *density,
              double *restrict potential, double *restrict diffusivity) {
    const Table law = *table;
    const Piece *last = law.pieces;
    FOR_CHUNKS(
        double within[LANES];
        int64_t strays[LANES] = {0}, own[LANES], some = 0;
        FOR_LANES(
            within[l] = density[i] > 0 ? clipped(density[i]) : 0;
            strays[l] = (within[l] < last[0].start) | (within[l] >= last[1].start);
        )
        for (int l = 0; l < LANES; l++) some |= strays[l];
        if (some) {
            for (int l = 0; l < lanes; l++) own[l] = piece_at(&law, within[l]);
            EVALUATE(law.pieces[own[l]])
            last = law.pieces + own[lanes - 1];
        } else EVALUATE(last[0])
    )
}
