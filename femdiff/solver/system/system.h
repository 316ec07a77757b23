/* A system M du/dt = gain, chunk by chunk. generation.py writes its fluxes and its sources. */

#include "../fields.h"

/* The C library has these for whole lanes, but declares them only under -ffast-math. */
#if defined(__x86_64__) && defined(__GLIBC__)
#pragma omp declare simd notinbranch
double exp(double) __attribute__((const));
#pragma omp declare simd notinbranch
double log(double) __attribute__((const));
#endif

/* ρ within [0, 1]. With a comparison here, the compiler would copy the flux for each outcome. */
static inline double within(double x) { return 0.5 * (x + fabs(x)) - 0.5 * (x - 1 + fabs(x - 1)); }

/* A band also pairs nodes that share no edge, between which a formula may be undefined. With a
   conditional in place of the mask, the compiler would branch around each flux. */
static inline double along(double coupling, double flux) {
    union { double value; int64_t bits; } product = {coupling * flux};
    product.bits &= -(int64_t)(coupling != 0);
    return product.value;
}

typedef struct {
    const double *mass, *numbers;
    const double *const *arrays;
    const double *rest;   /* of each field, from which the unknowns count */
    const double *frozen; /* the unknowns that any step in a formula looks at */
    const double *even;   /* the couplings of substances, in the layout of the rows */
    const uint8_t *free;
    double t;
} System;

#define VALUE(array, node, f) (f < CELLS ? array[FIELDS * node + f] : array[FIELDS * node + f] + rest[f])

#define UNPACK                                        \
    ARGUMENTS                                         \
    const double t = s->t;                            \
    const double *restrict mass = s->mass;            \
    const double *restrict frozen = s->frozen;        \
    const uint8_t *restrict free = s->free;           \
    double rest[FIELDS];                              \
    for (int f = 0; f < FIELDS; f++) rest[f] = s->rest[f]; \
    double brought[SOURCE_COUNT + 1][LANES] = {0};

/* The chunk's `gain`, with more to do on each of its edges and at each of its nodes. */
#define GAIN(on_edge, at_node)                                                                   \
    double own[FIELDS][LANES], gain[FIELDS][LANES] = {0};                                        \
    FOR_FIELDS(own[f][l] = VALUE(u, i, f);)                                                      \
    FOR_COUPLINGS(                                                                               \
        const double w = rows->weights[LANES * k + l], w_even = s->even[LANES * k + l];          \
        AT_A AT_B FLUXES on_edge                                                                 \
    )                                                                                            \
    FOR_LANES(AT_A SOURCES at_node)
