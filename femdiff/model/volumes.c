/* The measure above a level, and the mass below it. */

#include <stdint.h>
#include <string.h>

#define GROUP 16 /* cells, which are passed over together if no level crosses their blocks */
#define BLOCK 16 /* nodes */
#define BATCH 64 /* cut cells */

#define ORDER(x, y) { const double least = x < y ? x : y; y = x < y ? y : x; x = least; }

/* The part of a simplex where the linear function with these vertex values is not negative. */
static inline double of_interval(double a, double b) {
    ORDER(a, b)
    return a >= 0 ? 1 : b < 0 ? 0 : b / (b - a);
}

/* A lone vertex on one side cuts off a small simplex, whose edges are known parts of the whole. */
static inline double of_triangle(double a, double b, double c) {
    ORDER(a, b) ORDER(b, c) ORDER(a, b)
    const double part = (b < 0 ? c * c : a * a) / ((c - a) * (b < 0 ? c - b : b - a));
    return a >= 0 ? 1 : c < 0 ? 0 : b < 0 ? part : 1 - part;
}

/* With two vertices on each side, the part below is a prism, of three tetrahedra. */
static inline double of_tetrahedron(double a, double b, double c, double d) {
    ORDER(a, b) ORDER(c, d) ORDER(a, c) ORDER(b, d) ORDER(b, c)
    const double prism = (a * a * (b - c) - a * b * c) * (b - d) + b * b * d * (c - a);
    const double over = c < 0 ? d * d * d : b < 0 ? prism : -a * a * a;
    const double under = c < 0 ? (d - b) * (d - c) : (c - a) * (b < 0 ? (b - c) * (b - d) : b - a);
    const double part = over / ((d - a) * under);
    return a >= 0 ? 1 : d < 0 ? 0 : c < 0 ? part : 1 - part;
}

typedef struct {
    int count;
    double measure[BATCH], value[8][BATCH];
} Cut;

/* `split` lists the vertices of the simplices of equal size that fill a cell. */
static double emptied(Cut *cut, int64_t parts, int64_t vertices, const int64_t *split) {
    double sum = 0;
    for (const int64_t *v = split; v < split + parts * vertices; v += vertices) {
        const double *a = cut->value[v[0]], *b = cut->value[v[1]];
        const double *c = cut->value[v[vertices - 2]], *d = cut->value[v[vertices - 1]];
#define ADD(part) \
    _Pragma("omp simd reduction(+ : sum)") for (int k = 0; k < cut->count; k++) \
        sum += cut->measure[k] * part;
        if (vertices == 2) { ADD(of_interval(a[k], b[k])) }
        if (vertices == 3) { ADD(of_triangle(a[k], b[k], d[k])) }
        if (vertices == 4) { ADD(of_tetrahedron(a[k], b[k], c[k], d[k])) }
    }
    cut->count = 0;
    return sum / parts;
}

/* The blocks of nodes that each group of cells touches. Returns the length of the list. */
int64_t index_groups(int64_t count, int64_t corners, const int32_t *cells, int32_t *last_group,
                     int64_t *ends, int32_t *blocks) {
    int64_t length = 0;
    for (int64_t c = 0; c < count; c++) {
        for (int k = 0; k < corners; k++) {
            const int32_t block = cells[corners * c + k] / BLOCK;
            if (last_group[block] != c / GROUP + 1) blocks[length++] = block;
            last_group[block] = c / GROUP + 1;
        }
        ends[c / GROUP + 1] = length;
    }
    return length;
}

/* `sides` gets a byte for each node and then each block: 1 if above the level, 2 below, 3 both.
   The density is zero outside the `runs` of nodes, each given by its first and its end. */
double volume_above(double level, int64_t nodes, const double *density, int64_t run_count,
                    const int64_t *runs, uint8_t *restrict sides, int64_t count, int64_t corners,
                    const int32_t *cells, const double *measures, const int64_t *ends,
                    const int32_t *blocks, int64_t parts, int64_t vertices, const int64_t *split) {
    const int64_t block_count = (nodes + BLOCK - 1) / BLOCK;
    uint8_t *of_block = sides + BLOCK * block_count;
    memset(sides, 2, nodes);
    for (const int64_t *run = runs; run < runs + 2 * run_count; run += 2)
        for (int64_t i = run[0], end = run[1]; i < end; i++) sides[i] = 1 + (density[i] < level);
    for (int64_t b = 0; b < block_count; b++) {
        uint8_t side = 0;
        for (int k = 0; k < BLOCK; k++) side |= sides[BLOCK * b + k];
        of_block[b] = side;
    }
    Cut cut;
    cut.count = 0;
    double sum = 0;
    for (int64_t first = 0; first < count; first += GROUP) {
        int group = 0;
        for (int64_t k = ends[first / GROUP]; k < ends[first / GROUP + 1]; k++)
            group |= of_block[blocks[k]];
        for (int64_t c = first; group & 1 && c < first + GROUP && c < count; c++) {
            const int32_t *cell = cells + corners * c;
            int side = 0;
            if (corners == 8)
                for (int k = 0; k < 8; k++) side |= sides[cell[k]];
            else
                for (int k = 0; k < corners; k++) side |= sides[cell[k]];
            sum += (side == 1) * measures[c];
            if (side != 3) continue;
            for (int k = 0; k < corners; k++) cut.value[k][cut.count] = density[cell[k]] - level;
            cut.measure[cut.count++] = measures[c];
            if (cut.count == BATCH) sum += emptied(&cut, parts, vertices, split);
        }
    }
    return sum + emptied(&cut, parts, vertices, split);
}

double mass_below(double level, const double *density, int64_t run_count, const int64_t *runs,
                  const double *mass) {
    double sum = 0;
    for (const int64_t *run = runs; run < runs + 2 * run_count; run += 2) {
#pragma omp simd reduction(+ : sum)
        for (int64_t i = run[0]; i < run[1]; i++)
            sum += density[i] < level ? mass[i] * density[i] : 0;
    }
    return sum;
}
