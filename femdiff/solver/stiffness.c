/* Between compressed rows and the chunks of rows.h. */

#include "rows.h"

static inline double least_coupling(int64_t i, const int64_t *ends, const int32_t *columns,
                                    const double *values) {
    for (int64_t k = ends[i]; k < ends[i + 1]; k++)
        if (columns[k] == i) return 1e-12 * values[k];
    return 0;
}

/* How many couplings each row has: entries off the diagonal that are more than rounding. */
void count(int64_t size, const int64_t *ends, const int32_t *columns, const double *values,
           int32_t *lengths) {
    for (int64_t i = 0; i < size; i++) {
        const double least = least_coupling(i, ends, columns, values);
        for (int64_t k = ends[i]; k < ends[i + 1]; k++)
            lengths[i] += columns[k] != i && fabs(values[k]) > least;
    }
}

/* The `values` where the `pattern` has couplings. Also gives each row's sum, and that of sizes. */
void pack(int64_t size, const int64_t *ends, const int32_t *columns, const double *pattern,
          const double *values, const int64_t *starts, int32_t *packed, double *weights,
          double *sums, double *sizes) {
    for (int64_t i = 0; i < size; i++) {
        const double least = least_coupling(i, ends, columns, pattern);
        int64_t k = ends[i];
        FOR_ENTRIES(starts, i) {
            while (k < ends[i + 1] && !(columns[k] != i && fabs(pattern[k]) > least)) k++;
            packed[e] = k < ends[i + 1] ? columns[k] : i;
            weights[e] = k < ends[i + 1] ? -values[k++] : 0;
            sums[i] += weights[e];
            sizes[i] += fabs(weights[e]);
        }
    }
}

/* The matrix, with the diagonal first in each row, and the identity where a node is not free. */
void unpack(const Rows *rows, const double *live, const double *free, int32_t *columns,
            double *values) {
    for (int64_t i = 0, k = 0; i < rows->size; i++) {
        const int64_t diagonal = k++;
        double sum = 0;
        FOR_ENTRIES(rows->starts, i) {
            if (rows->columns[e] == i) break;
            columns[k] = rows->columns[e];
            values[k++] = -rows->weights[e] * free[i] * free[rows->columns[e]];
            sum += rows->weights[e] * live[rows->columns[e]];
        }
        columns[diagonal] = i;
        values[diagonal] = free[i] ? sum : 1;
    }
}
