/* The filter's whole path on a small cloud, where calls to NumPy and LAPACK would cost more than
 * their arithmetic. solvers/filter.py and solvers/descent.py say the same in Python. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { BISECTIONS = 50, INVERSE_ITERATIONS = 3, VECTORS = 7 };
static const double ROUNDING = 1e-18; /* as in cloud.py */

static inline double dot(const double *a, const double *b, int64_t size) {
    double sums[4] = {0};
    int64_t i = 0;
    for (; i + 4 <= size; i += 4)
        for (int lane = 0; lane < 4; lane++) sums[lane] += a[i + lane] * b[i + lane];
    for (; i < size; i++) sums[0] += a[i] * b[i];
    return sums[0] + sums[1] + sums[2] + sums[3];
}

static inline void add_scaled(double *restrict to, double factor, const double *restrict row,
                                   int64_t size) {
    for (int64_t i = 0; i < size; i++) to[i] += factor * row[i];
}

/* Householder's reduction of a symmetric matrix, of which the lower triangle is read. Row k is
 * left holding a reflector of length √2 in its first k places, or zeros. */
static void tridiagonalise(double *matrix, int64_t rank, double *diagonal, double *beside,
                                double *product) {
    for (int64_t k = rank - 1; k > 0; k--) {
        double *reflector = matrix + k * rank;
        double squared = dot(reflector, reflector, k), last = reflector[k - 1];
        diagonal[k] = reflector[k];
        if (squared < 1e-60) { /* The trace is 1, so this is nothing. */
            beside[k] = 0;
            memset(reflector, 0, (size_t)k * sizeof(double));
            continue;
        }
        beside[k] = -copysign(sqrt(squared), last);
        reflector[k - 1] -= beside[k];
        double scale = 1 / sqrt(squared - last * beside[k]);
        for (int64_t i = 0; i < k; i++) reflector[i] *= scale;
        for (int64_t i = 0; i < k; i++) {
            product[i] = dot(matrix + i * rank, reflector, i + 1);
            add_scaled(product, reflector[i], matrix + i * rank, i);
        }
        add_scaled(product, -dot(product, reflector, k) / 2, reflector, k);
        for (int64_t i = 0; i < k; i++) {
            double *restrict row = matrix + i * rank;
            double own = reflector[i], other = product[i];
            for (int64_t j = 0; j <= i; j++) row[j] -= own * product[j] + other * reflector[j];
        }
    }
    diagonal[0] = matrix[0];
    beside[0] = 0;
}

/* Whether `shift` lies above every eigenvalue. If so, the pivots of shift - T are all positive. */
static int is_above(double shift, const double *diagonal, const double *beside, int64_t rank,
                         double *pivots) {
    double pivot = 1;
    for (int64_t k = 0; k < rank; k++) {
        pivot = shift - diagonal[k] - beside[k] * beside[k] / pivot;
        if (!(pivot > 0)) return 0;
        pivots[k] = pivot;
    }
    return 1;
}

/* Return the top eigenvalue of a covariance matrix with trace 1, and write its unit vector. */
static double top_eigenpair(double *matrix, int64_t rank, double *vector, double *space) {
    double *diagonal = space, *beside = space + rank, *pivots = space + 2 * rank;
    tridiagonalise(matrix, rank, diagonal, beside, pivots);
    double low = 0, high = 1.001;
    for (int step = 0; step < BISECTIONS; step++) {
        double middle = (low + high) / 2;
        if (is_above(middle, diagonal, beside, rank, pivots)) high = middle;
        else low = middle;
    }
    is_above(high * (1 + 1e-13), diagonal, beside, rank, pivots);

    /* The eigenvector has these signs, by Perron's theorem, so the start cannot miss it. */
    vector[0] = 1;
    for (int64_t k = 1; k < rank; k++) vector[k] = beside[k] < 0 ? -vector[k - 1] : vector[k - 1];
    for (int step = 0; step < INVERSE_ITERATIONS; step++) {
        for (int64_t k = 1; k < rank; k++) vector[k] += beside[k] / pivots[k - 1] * vector[k - 1];
        vector[rank - 1] /= pivots[rank - 1];
        for (int64_t k = rank - 2; k >= 0; k--)
            vector[k] = (vector[k] + beside[k + 1] * vector[k + 1]) / pivots[k];
        double scale = 1 / sqrt(dot(vector, vector, rank));
        for (int64_t k = 0; k < rank; k++) vector[k] *= scale;
    }
    for (int64_t k = 1; k < rank; k++)
        add_scaled(vector, -dot(matrix + k * rank, vector, k), matrix + k * rank, k);
    return (low + high) / 2;
}

static double *workspace(int64_t size, int64_t rank) {
    return malloc((size_t)((2 * size + rank + VECTORS) * rank + size) * sizeof(double));
}

/* Return the greatest weighted variance, and write each point's offset along that direction. */
static double axis(const double *points, int64_t size, int64_t rank, const double *weights,
                        double *offsets, double *space) {
    double *centred = space, *scaled = centred + size * rank, *matrix = scaled + size * rank;
    double *mean = matrix + rank * rank, *direction = mean + rank, total = 0, trace = 0;
    for (int64_t i = 0; i < size; i++) total += weights[i];
    memset(mean, 0, (size_t)rank * sizeof(double));
    for (int64_t i = 0; i < size; i++) add_scaled(mean, weights[i] / total, points + i * rank, rank);
    for (int64_t i = 0; i < size; i++) {
        double root = sqrt(weights[i] / total);
        for (int64_t k = 0; k < rank; k++) {
            centred[i * rank + k] = points[i * rank + k] - mean[k];
            scaled[k * size + i] = root * centred[i * rank + k];
        }
    }
    for (int64_t k = 0; k < rank; k++) trace += dot(scaled + k * size, scaled + k * size, size);
    memset(offsets, 0, (size_t)size * sizeof(double));
    if (!(trace > 0)) return 0;
    double shrink = 1 / sqrt(trace);
    for (int64_t i = 0; i < size * rank; i++) scaled[i] *= shrink;
    for (int64_t k = 0; k < rank; k++)
        for (int64_t j = 0; j <= k; j++)
            matrix[k * rank + j] = dot(scaled + k * size, scaled + j * size, size);

    double variance = trace * top_eigenpair(matrix, rank, direction, direction + rank);
    double least = INFINITY, most = -INFINITY;
    for (int64_t i = 0; i < size; i++) {
        offsets[i] = dot(centred + i * rank, direction, rank);
        if (weights[i] > 0 && offsets[i] < least) least = offsets[i];
        if (weights[i] > 0 && offsets[i] > most) most = offsets[i];
    }
    /* Points that coincide are all offset alike, by the rounding error of their mean. */
    return variance > ROUNDING * dot(mean, mean, rank) || most > least ? variance : 0;
}

/* As `axis`, with a workspace of its own. Return -1 if there is no memory. */
double top_axis(const double *points, int64_t size, int64_t rank, const double *weights,
                     double *offsets) {
    double *space = workspace(size, rank);
    if (!space) return -1;
    double variance = axis(points, size, rank, weights, offsets, space);
    free(space);
    return variance;
}

/* Downweight from the first row of `path` until 2 eps is gone, and no more than `stride` a step.
 * Each row gets one iterate's weights, and then its variance. Return how many rows were filled,
 * or -1 if there is no memory. */
int64_t filter_path(const double *points, int64_t size, int64_t rank, double eps,
                         double stride, double *path, int64_t most_rows) {
    double *space = workspace(size, rank);
    if (!space) return -1;
    double *offsets = space, *weights = path;
    int64_t rows = 1;
    for (;; rows++, weights += size + 1) {
        weights[size] = axis(points, size, rank, weights, offsets, space + size);
        double total = 0, peak = 0, removable = 0;
        for (int64_t i = 0; i < size; i++) {
            offsets[i] = weights[i] > 0 ? offsets[i] * offsets[i] : 0;
            total += weights[i];
            if (offsets[i] > peak) peak = offsets[i];
        }
        double allowance = total - (1 - 2 * eps);
        if (!(weights[size] > 0 && peak > 0 && allowance > 1e-9 * eps) || rows == most_rows) break;
        for (int64_t i = 0; i < size; i++) removable += weights[i] * (offsets[i] / peak);
        double part = fmin(1, fmin(allowance, stride) / removable);
        for (int64_t i = 0; i < size; i++)
            weights[size + 1 + i] = weights[i] * (1 - part * (offsets[i] / peak));
    }
    free(space);
    return rows;
}
