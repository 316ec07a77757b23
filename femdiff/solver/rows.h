/* The couplings w_ij = -K_ij, in chunks of LANES rows, and loops over the chunks that are live.

   Entry k of lane l of the c-th listed chunk is at LANES (starts[c] + k) + l. So a chunk's rows
   advance together, and the live chunks stream from memory without gaps.
   Short rows are filled with couplings of zero. Columns from `size` on are ghosts.

   On a grid, the neighbours of consecutive nodes are mostly consecutive too. Such a chunk is
   banded: its entry k couples lane l to the node bands[k] + l, so loops read whole vectors and no
   `columns`. For any other chunk, bands[k] is -1. */

#include <math.h>
#include <stdint.h>

#define LANES 8

typedef struct {
    int64_t size, count; /* of rows, and of live chunks */
    const int32_t *chunks;
    const int64_t *starts;
    const int32_t *bands, *columns;
    const double *weights;
    const float *weights_f32; /* the same, for iterations that need few digits */
} Rows;

/* The body is compiled twice, so that all chunks but the last have a length known in advance. */
#define FOR_CHUNKS(...)                                                            \
    for (int64_t c_ = 0; c_ < rows->count; c_++) {                                 \
        const int64_t first = LANES * (int64_t)rows->chunks[c_];                   \
        if (first + LANES <= rows->size) {                                         \
            const int lanes = LANES;                                               \
            __VA_ARGS__                                                            \
        } else {                                                                   \
            const int lanes = rows->size - first;                                  \
            __VA_ARGS__                                                            \
        }                                                                          \
    }

/* Row i, in lane l of the chunk. */
#define FOR_LANES(...)                                                             \
    _Pragma("omp simd") for (int l = 0; l < lanes; l++) {                          \
        const int64_t i = first + l;                                               \
        (void)i;                                                                   \
        __VA_ARGS__                                                                \
    }

#define FOR_ROWS(...) FOR_CHUNKS(FOR_LANES(__VA_ARGS__))

/* Entry k of each row of the chunk, which couples it to the node j. */
#define FOR_COUPLINGS(...)                                                         \
    if (lanes == LANES && rows->bands[rows->starts[c_]] >= 0)                      \
        for (int64_t k = rows->starts[c_]; k < rows->starts[c_ + 1]; k++) {        \
            const int64_t band_ = rows->bands[k];                                  \
            FOR_LANES(const int64_t j = band_ + l; __VA_ARGS__)                    \
        }                                                                          \
    else                                                                           \
        for (int64_t k = rows->starts[c_]; k < rows->starts[c_ + 1]; k++) {        \
            FOR_LANES(const int32_t j = rows->columns[LANES * k + l]; __VA_ARGS__) \
        }

/* sum[l], over the entries of each row of the chunk, of a term in the weight w and column j. */
#define GATHER(sum, which, term) \
    double sum[LANES] = {0};     \
    FOR_COUPLINGS(const double w = rows->which[LANES * k + l]; sum[l] += term;)

/* Each place e that holds an entry of one row, where all chunks are listed. There, `columns`
   is filled for banded chunks too, and a coupling of zero has its own row's number. */
#define FOR_ENTRIES(starts, row)                                                   \
    for (int64_t e = LANES * starts[(uint32_t)row / LANES] + (uint32_t)row % LANES, \
                 end_ = LANES * starts[(uint32_t)row / LANES + 1]; e < end_; e += LANES)

static inline double added(const double *lanes) {
    double sum = 0;
    for (int l = 0; l < LANES; l++) sum += lanes[l];
    return sum;
}

static inline double greatest(const double *lanes) {
    double most = lanes[0];
    for (int l = 1; l < LANES; l++) most = lanes[l] > most ? lanes[l] : most;
    return most;
}

static inline double clipped(double x) { return x < 0 ? 0 : x > 1 ? 1 : x; }
