/* Products, distances and weighted sums of float32 rows, read where they lie. kernel.py calls
 * these. BLAS would need the rows gathered into one matrix first, and would then pack that. */

#include <immintrin.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define AVX2 __attribute__((target("avx2,fma")))

enum { LANES = 8, TALL = 4, WIDE = 3, CHUNK = 512, STRIDE = CHUNK + 16, SUMMED = 4096 };
enum { SIDE = 3, PANEL = 12, LINE = 16, LINES = CHUNK / LINE };

int is_supported(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

/* Copy a chunk of a row, less the origin's, and pad it with zeros. */
AVX2 static void pack(float *to, const float *row, const float *origin, int64_t width) {
    if (origin) {
        for (int64_t k = 0; k < width; k++) to[k] = row[k] - origin[k];
    } else {
        for (int64_t k = 0; k < width; k++) to[k] = row[k];
    }
    memset(to + width, 0, (size_t)(-width & (LANES - 1)) * sizeof(float));
}

/* Add the products of TALL packed rows with WIDE others. Twelve sums fill the registers. */
AVX2 static inline void tile(const float *tall, const float *wide, int64_t width, double *out,
                             int64_t side) {
    __m256 sums[WIDE][TALL];
    for (int j = 0; j < WIDE; j++)
        for (int i = 0; i < TALL; i++) sums[j][i] = _mm256_setzero_ps();
    for (int64_t k = 0; k < width; k += LANES) {
        __m256 others[WIDE];
        for (int j = 0; j < WIDE; j++) others[j] = _mm256_load_ps(wide + j * STRIDE + k);
        for (int i = 0; i < TALL; i++) {
            __m256 own = _mm256_load_ps(tall + i * STRIDE + k);
            __asm__("" : "+x"(own)); /* Or the compiler would load it once for each use. */
            for (int j = 0; j < WIDE; j++) sums[j][i] = _mm256_fmadd_ps(own, others[j], sums[j][i]);
        }
    }
    for (int j = 0; j < WIDE; j++) {
        __m256 halves = _mm256_hadd_ps(_mm256_hadd_ps(sums[j][0], sums[j][1]),
                                       _mm256_hadd_ps(sums[j][2], sums[j][3]));
        __m128 four = _mm_add_ps(_mm256_castps256_ps128(halves), _mm256_extractf128_ps(halves, 1));
        double *to = out + j * side;
        _mm256_storeu_pd(to, _mm256_add_pd(_mm256_loadu_pd(to), _mm256_cvtps_pd(four)));
    }
}

/* Add the rows' inner products about `origin`, or about 0, to the upper triangle of `out`.
 * Its `side` is a multiple of 12. Return 0 if there is no memory. */
AVX2 int products(const float **rows, int64_t size, int64_t width, const float *origin,
                  double *out, int64_t side) {
    float *packed = aligned_alloc(64, (size_t)side * STRIDE * sizeof(float));
    if (!packed) return 0;
    memset(packed + size * STRIDE, 0, (size_t)(side - size) * STRIDE * sizeof(float));
    for (int64_t start = 0; start < width; start += CHUNK) {
        int64_t part = width - start < CHUNK ? width - start : CHUNK;
        for (int64_t i = 0; i < size; i++)
            pack(packed + i * STRIDE, rows[i] + start, origin ? origin + start : NULL, part);
        /* Each tile asks for a few lines of the next chunk, so that memory and sums overlap. */
        int64_t tiles = (size / TALL + 1) * (size / WIDE + 2) / 2, lines = size * LINES;
        int64_t each = lines / tiles + 1, line = start + 2 * CHUNK <= width ? 0 : lines;
        for (int64_t i = 0; i < size; i += TALL) {
            for (int64_t j = 0; j < i + TALL && j < size; j += WIDE) {
                for (int64_t last = line + each; line < last && line < lines; line++)
                    _mm_prefetch(rows[line / LINES] + start + CHUNK + line % LINES * LINE,
                                 _MM_HINT_T1);
                tile(packed + i * STRIDE, packed + j * STRIDE, part, out + j * side + i, side);
            }
        }
    }
    free(packed);
    return 1;
}

/* Add the squared distances between SIDE packed rows and SIDE others, of which `real` count.
 * Meanwhile ask for the rows `ahead`, `pace` bytes at a time, so that memory and sums overlap. */
AVX2 static inline void gaps(const float *packed, const float *others[SIDE], int64_t width,
                             int64_t real, double *out, const char *ahead[SIDE], int64_t pace) {
    __m256 sums[SIDE][SIDE];
    for (int j = 0; j < SIDE; j++)
        for (int i = 0; i < SIDE; i++) sums[j][i] = _mm256_setzero_ps();
    for (int64_t k = 0; k < width; k += LANES) {
        __m256 other[SIDE];
        for (int j = 0; j < SIDE; j++) _mm_prefetch(ahead[j] += pace, _MM_HINT_T0);
        for (int j = 0; j < SIDE; j++) other[j] = _mm256_loadu_ps(others[j] + k);
        for (int i = 0; i < SIDE; i++) {
            __m256 own = _mm256_load_ps(packed + i * STRIDE + k);
            for (int j = 0; j < SIDE; j++) {
                __m256 gap = _mm256_sub_ps(own, other[j]);
                sums[j][i] = _mm256_fmadd_ps(gap, gap, sums[j][i]);
            }
        }
    }
    for (int j = 0; j < SIDE; j++) {
        __m256 halves = _mm256_hadd_ps(_mm256_hadd_ps(sums[j][0], sums[j][1]),
                                       _mm256_hadd_ps(sums[j][2], sums[j][2]));
        __m128 three = _mm_add_ps(_mm256_castps256_ps128(halves), _mm256_extractf128_ps(halves, 1));
        for (int i = 0; i < SIDE && j < real; i++) out[j * PANEL + i] += three[i];
    }
}

/* Add the squared distances from each row to the last `fresh` ones, to a (size, PANEL) matrix.
 * A pair's bits depend on those two rows alone, so the order of arrival changes nothing. */
AVX2 void distances(const float **rows, int64_t size, int64_t fresh, int64_t width, double *out) {
    _Alignas(64) float packed[PANEL * STRIDE] = {0}, padded[SIDE * STRIDE];
    int64_t groups = (fresh + SIDE - 1) / SIDE, pace = (LANES * 4 + groups - 1) / groups;
    for (int64_t start = 0; start < width; start += CHUNK) {
        int64_t part = width - start < CHUNK ? width - start : CHUNK;
        for (int64_t i = 0; i < fresh; i++)
            pack(packed + i * STRIDE, rows[size - fresh + i] + start, NULL, part);
        for (int64_t first = 0; first < size; first += SIDE) {
            const float *others[SIDE];
            const char *ahead[SIDE];
            for (int j = 0; j < SIDE; j++) {
                int64_t next = first + SIDE + j;
                ahead[j] = (const char *)(next < size ? rows[next] + start
                                                      : rows[j % size] + start + part);
                others[j] = rows[first + j < size ? first + j : first] + start;
                if (part % LANES) { /* A vector would run past the row's end. */
                    pack(padded + j * STRIDE, others[j], NULL, part);
                    others[j] = padded + j * STRIDE;
                }
            }
            for (int64_t i = 0; i < fresh; i += SIDE)
                gaps(packed + i * STRIDE, others, part, size - first, out + first * PANEL + i,
                     ahead, pace);
        }
    }
}

/* Add each row, times its weight, to `out`. */
AVX2 void weighted_sum(const float **rows, const float *weights, int64_t size, int64_t width,
                       float *restrict out) {
    for (int64_t start = 0; start < width; start += SUMMED) {
        int64_t stop = width - start < SUMMED ? width : start + SUMMED, i = 0;
        for (; i + 4 <= size; i += 4) {
            const float *a = rows[i], *b = rows[i + 1], *c = rows[i + 2], *d = rows[i + 3];
            const float *w = weights + i;
            for (int64_t k = start; k < stop; k++)
                out[k] += w[0] * a[k] + w[1] * b[k] + w[2] * c[k] + w[3] * d[k];
        }
        for (; i < size; i++)
            for (int64_t k = start; k < stop; k++) out[k] += weights[i] * rows[i][k];
    }
}
