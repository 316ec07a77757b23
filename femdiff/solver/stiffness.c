/* Between compressed rows and the chunks of rows.h. */

#include "rows.h"

#define MOST_BANDS 40

typedef struct {
    int64_t size, length; /* of rows, and of columns */
    const int64_t *ends;
    const int32_t *columns;
    const double *pattern;
} Compressed;

/* The couplings of one chunk: entries off the diagonal that are more than rounding. */
typedef struct {
    int64_t first, lanes;
    int width, count; /* the most couplings of a row, and the number of bands if it is banded */
    double least[LANES];
    int32_t bands[MOST_BANDS];
} Chunk;

static inline int is_coupling(const Compressed *m, const Chunk *c, int l, int64_t k) {
    return m->columns[k] != c->first + l && fabs(m->pattern[k]) > c->least[l];
}

/* The place of a band in the chunk's list, or the length of that. */
static inline int place_of(const Chunk *c, int32_t band, int likely) {
    if (likely < c->count && c->bands[likely] == band) return likely;
    int place = 0;
    while (place < c->count && c->bands[place] != band) place++;
    return place;
}

/* Bands are listed in the order of the rows' entries, which the sums over a row so keep. A chunk
   has none if they would not fit, or if their zeros would cost more than its columns. */
static void find_bands(const Compressed *m, Chunk *c, int longest) {
    const int64_t *ends = m->ends + c->first;
    for (int n = 0; n < longest; n++)
        for (int l = 0; l < LANES; l++) {
            if (ends[l] + n >= ends[l + 1] || !is_coupling(m, c, l, ends[l] + n)) continue;
            const int32_t band = m->columns[ends[l] + n] - l;
            if (place_of(c, band, c->count ? c->count - 1 : 0) < c->count) continue;
            const int is_inside = band >= 0 && band + LANES <= m->length;
            if (!is_inside || c->count == MOST_BANDS || 2 * (c->count + 1) > 3 * c->width) {
                c->count = 0;
                return;
            }
            c->bands[c->count++] = band;
        }
}

static Chunk chunk_of(const Compressed *m, int64_t first) {
    Chunk c = {first, first + LANES <= m->size ? LANES : m->size - first};
    int longest = 0;
    for (int l = 0; l < c.lanes; l++) {
        const int64_t begin = m->ends[first + l], end = m->ends[first + l + 1];
        int64_t diagonal = begin;
        while (diagonal < end && m->columns[diagonal] != first + l) diagonal++;
        c.least[l] = diagonal < end ? 1e-12 * m->pattern[diagonal] : 0;
        int couplings = 0;
        for (int64_t k = begin; k < end; k++) couplings += is_coupling(m, &c, l, k);
        if (couplings > c.width) c.width = couplings;
        if (end - begin > longest) longest = end - begin;
    }
    if (c.lanes == LANES) find_bands(m, &c, longest);
    return c;
}

/* How many entries each chunk needs for each of its rows. */
void measure(const Compressed *matrix, int32_t *widths) {
    for (int64_t first = 0; first < matrix->size; first += LANES) {
        const Chunk c = chunk_of(matrix, first);
        widths[first / LANES] = c.count ? c.count : c.width;
    }
}

/* The `values` where the pattern has couplings, in `weights` that are zero so far. Also gives each
   row's sum, and that of sizes. */
void pack(const Compressed *matrix, const double *values, const int64_t *starts, int32_t *bands,
          int32_t *columns, double *weights, double *sums, double *sizes) {
    for (int64_t first = 0; first < matrix->size; first += LANES) {
        const Chunk c = chunk_of(matrix, first);
        const int64_t start = starts[first / LANES];
        for (int64_t k = start; k < starts[first / LANES + 1]; k++) {
            bands[k] = c.count ? c.bands[k - start] : -1;
            for (int l = 0; l < c.lanes; l++) columns[LANES * k + l] = first + l;
        }
        for (int l = 0; l < c.lanes; l++) {
            const int64_t i = first + l;
            int place = -1;
            for (int64_t k = matrix->ends[i]; k < matrix->ends[i + 1]; k++) {
                if (!is_coupling(matrix, &c, l, k)) continue;
                place = c.count ? place_of(&c, matrix->columns[k] - l, place + 1) : place + 1;
                columns[LANES * (start + place) + l] = matrix->columns[k];
                weights[LANES * (start + place) + l] -= values[k];
            }
            FOR_ENTRIES(starts, i) {
                sums[i] += weights[e];
                sizes[i] += fabs(weights[e]);
            }
        }
    }
}

/* The matrix, with the diagonal first in each row, and the identity where a node is not free. */
void unpack(const Rows *rows, const double *live, const double *free, int64_t *ends,
            int32_t *columns, double *values) {
    for (int64_t i = 0, k = 0; i < rows->size; i++) {
        const int64_t diagonal = k++;
        double sum = 0;
        FOR_ENTRIES(rows->starts, i) {
            if (rows->columns[e] == i) continue;
            columns[k] = rows->columns[e];
            values[k++] = -rows->weights[e] * free[i] * free[rows->columns[e]];
            sum += rows->weights[e] * live[rows->columns[e]];
        }
        columns[diagonal] = i;
        values[diagonal] = free[i] ? sum : 1;
        ends[i + 1] = k;
    }
}
