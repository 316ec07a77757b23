/* Sums of a system's vectors, and their measures, on the live nodes. */

#include "../fields.h"

/* Each unknown of the chunk in turn, as they lie in memory. */
#define FOR_UNKNOWNS(...) \
    _Pragma("omp simd") for (int64_t n = FIELDS * first; n < FIELDS * (first + lanes); n++) { __VA_ARGS__ }

void combine(const Rows *rows, double a, const double *w, double b, const double *x, double c,
             const double *y, double d, const double *z, double *out) {
    FOR_CHUNKS(FOR_UNKNOWNS(out[n] = a * w[n] + b * x[n] + c * y[n] + d * z[n];))
}

/* A matrix times each node's fields. */
void transform(const Rows *rows, const double *matrix, const double *restrict u,
               double *restrict out) {
    FOR_CHUNKS(FOR_FIELDS(
        double sum = 0;
        for (int g = 0; g < FIELDS; g++) sum += matrix[FIELDS * f + g] * u[FIELDS * i + g];
        out[AT] = sum;
    ))
}

/* Each field's integral, and then that of its square. */
void moments(const Rows *rows, const double *mass, const double *u, double *out) {
    double sums[2 * FIELDS][LANES] = {0};
    FOR_CHUNKS(FOR_FIELDS(sums[f][l] += mass[i] * u[AT]; sums[FIELDS + f][l] += mass[i] * u[AT] * u[AT];))
    add_lanes(2 * FIELDS, sums, out);
}

/* The sum of the fields' sizes, each with its weight. Returns its largest value. */
double weigh(const Rows *rows, const double *weights, const double *u, double *out) {
    double most[LANES] = {0};
    FOR_CHUNKS(
        double sum[LANES] = {0};
        FOR_FIELDS(sum[l] += weights[f] * fabs(u[AT]);)
        FOR_LANES(out[i] = sum[l]; most[l] = sum[l] > most[l] ? sum[l] : most[l];)
    )
    return greatest(most);
}

/* Each field's largest value where there is `room`, and then minus its least. */
void extremes(const Rows *rows, const double *room, const double *u, double *out) {
    double most[2 * FIELDS][LANES];
    for (int f = 0; f < 2 * FIELDS; f++)
        for (int l = 0; l < LANES; l++) most[f][l] = -INFINITY;
    FOR_CHUNKS(FOR_FIELDS(
        most[f][l] = room[i] && u[AT] > most[f][l] ? u[AT] : most[f][l];
        most[FIELDS + f][l] = room[i] && -u[AT] > most[FIELDS + f][l] ? -u[AT] : most[FIELDS + f][l];
    ))
    for (int f = 0; f < 2 * FIELDS; f++) out[f] = greatest(most[f]);
}
