/* TR-BDF2 on a line of nodes, where each Newton step is one tridiagonal solve.
   generation.py writes `reaction`, `reaction_slope` and `motility`. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define GAMMA 0.5857864376269049 /* 2 - sqrt(2), as in stepper.py */
#define WEIGHT 0.3535533905932738
#define HALVINGS 8
#define SIDE 1e-11 /* as in switches.py */

typedef struct {
    int64_t n, pieces;
    const double *mass, *geometry, *phi, *d;
    const uint8_t *held;
    Arguments *arguments;
    double *potential, *slope, *rate, *upper, *change, *known, *first, *link;
} Line;

static void move_to(const Line *l, double time) {
    l->arguments->t = time;
    const Arguments a = *l->arguments;
    for (int64_t i = 0; i + 1 < l->n; i++) l->link[i] = l->geometry[i] * most(motility(&a, i), 0);
}

/* dρ/dt, with Φ from Hermite's cubics through its table, and continued linearly beyond it. */
static void evaluate(const Line *l, const double *rho) {
    const double h = 1.0 / l->pieces;
    for (int64_t i = 0; i < l->n; i++) {
        const double within = fmin(fmax(rho[i], 0), 1), at = within * l->pieces;
        const int64_t k = at < l->pieces ? (int64_t)at : l->pieces - 1;
        const double s = at - k, mean = (l->phi[k + 1] - l->phi[k]) * l->pieces, d = l->d[k];
        const double b = 3 * mean - 2 * d - l->d[k + 1], c = d + l->d[k + 1] - 2 * mean;
        l->slope[i] = d + s * (2 * b + 3 * s * c);
        l->potential[i] = l->phi[k] + h * s * (d + s * (b + s * c)) + l->slope[i] * (rho[i] - within);
    }
    double before = 0;
    for (int64_t i = 0; i < l->n; i++) {
        const double after = i + 1 < l->n ? l->link[i] * (l->potential[i + 1] - l->potential[i]) : 0;
        const double gain = after - before + reaction(l->arguments, i, rho[i]);
        l->rate[i] = l->held[i] ? 0 : gain / l->mass[i];
        before = after;
    }
}

/* Solves ρ = known + τ dρ/dt. */
static int stage(const Line *l, double tau, double *rho) {
    for (int iteration = 0; iteration < 40; iteration++) {
        evaluate(l, rho);
        for (int64_t i = 0; i < l->n; i++) {
            const double scale = l->held[i] ? 0 : tau / l->mass[i];
            const double left = i ? scale * l->link[i - 1] : 0;
            const double right = i + 1 < l->n ? scale * l->link[i] : 0;
            double pivot = 1 + (left + right) * l->slope[i] - scale * reaction_slope(l->arguments, i, rho[i]);
            double residual = l->known[i] + tau * l->rate[i] - rho[i];
            if (i) {
                pivot -= left * l->slope[i - 1] * l->upper[i - 1];
                residual += left * l->slope[i - 1] * l->change[i - 1];
            }
            l->upper[i] = i + 1 < l->n ? right * l->slope[i + 1] / pivot : 0;
            l->change[i] = residual / pivot;
        }
        double sum = 0, next = 0;
        for (int64_t i = l->n - 1; i >= 0; i--) {
            next = l->change[i] + l->upper[i] * next;
            rho[i] += next;
            sum += next * next;
        }
        if (sum < 1e-13) return 1; /* what is left is of the order of this sum */
        if (!(sum < 1e6)) return 0;
    }
    return 0;
}

static int step(const Line *l, double time, double length, double *rho, int halvings) {
    const double tau = GAMMA / 2 * length;
    memcpy(l->first, rho, l->n * sizeof(double));
    move_to(l, time * (1 + SIDE) + 1e-100);
    evaluate(l, rho);
    int solved = 1;
    for (int64_t i = 0; i < l->n; i++) {
        l->known[i] = rho[i] + tau * l->rate[i];
        solved &= length * reaction_slope(l->arguments, i, rho[i]) < 1.5 * l->mass[i];
    }
    move_to(l, time + GAMMA * length);
    solved = solved && stage(l, tau, rho);
    move_to(l, (time + length) * (1 - SIDE));
    for (int64_t i = 0; i < l->n; i++)
        l->known[i] = l->first[i] + WEIGHT * length / tau * (rho[i] - l->first[i]);
    if (solved && stage(l, tau, rho)) {
        for (int64_t i = 0; i < l->n; i++) rho[i] = fmin(fmax(rho[i], 0), 1);
        return 1;
    }
    memcpy(rho, l->first, l->n * sizeof(double));
    return halvings && step(l, time, length / 2, rho, halvings - 1) &&
           step(l, time + length / 2, length / 2, rho, halvings - 1);
}

/* Fills the rows of `frames` after the first. `work` has room for eight more. */
int64_t march(int64_t n, const double *mass, const double *geometry, const uint8_t *held,
              Arguments *arguments, int64_t pieces, const double *phi, const double *d,
              int64_t count, const double *times, double *frames, double *work) {
    const Line line = {n, pieces, mass, geometry, phi, d, held, arguments, work, work + n,
                       work + 2 * n, work + 3 * n, work + 4 * n, work + 5 * n, work + 6 * n, work + 7 * n};
    for (int64_t k = 1; k < count; k++) {
        memcpy(frames + k * n, frames + (k - 1) * n, n * sizeof(double));
        if (!step(&line, times[k - 1], times[k] - times[k - 1], frames + k * n, HALVINGS)) return 0;
    }
    return 1;
}
