/* Products, distances and weighted sums of long rows, read where they lie. kernel.py calls
 * these. BLAS would need the rows gathered into one matrix first, and would then pack that. */

#include <immintrin.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define AVX2 __attribute__((target("avx2,fma,f16c")))
#define INLINE AVX2 __attribute__((always_inline)) static inline

enum { LANES = 8, TALL = 4, WIDE = 3, CHUNK = 512, STRIDE = CHUNK + 16, SUMMED = 4096 };
enum { SIDE = 3, PANEL = 12, LINE_BYTES = 64, TERMS = 5 };
enum { FLOAT32, BFLOAT16, FLOAT16 };

int version(void) { return 2; }

/* Every processor with these two has F16C as well. */
int is_supported(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

INLINE int64_t bytes(int64_t format, int64_t values) { return values * (format == FLOAT32 ? 4 : 2); }

INLINE __m256 load(const char *from, int64_t format) {
    if (format == FLOAT32) return _mm256_loadu_ps((const float *)from);
    __m128i halves = _mm_loadu_si128((const __m128i *)from);
    if (format == FLOAT16) return _mm256_cvtph_ps(halves);
    return _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_cvtepu16_epi32(halves), 16));
}

/* Load fewer values than a vector holds, and zeros after them. */
INLINE __m256 load_last(const char *from, int64_t format, int64_t values) {
    char padded[LANES * 4] = {0};
    memcpy(padded, from, (size_t)bytes(format, values));
    return load(padded, format);
}

/* Round to the nearest value of the format. Rounding in the sum must not make one infinite. */
INLINE void store(char *to, __m256 values, int64_t format) {
    float largest = format == FLOAT32 ? 0x1.fffffep127f : format == BFLOAT16 ? 0x1.fep127f : 65504;
    values = _mm256_min_ps(_mm256_set1_ps(largest), _mm256_max_ps(_mm256_set1_ps(-largest), values));
    if (format == FLOAT32) {
        _mm256_storeu_ps((float *)to, values);
    } else if (format == FLOAT16) {
        _mm_storeu_si128((__m128i *)to, _mm256_cvtps_ph(values, _MM_FROUND_TO_NEAREST_INT));
    } else {
        __m256i bits = _mm256_castps_si256(values);
        __m256i is_odd = _mm256_and_si256(_mm256_srli_epi32(bits, 16), _mm256_set1_epi32(1));
        bits = _mm256_add_epi32(bits, _mm256_add_epi32(is_odd, _mm256_set1_epi32(0x7fff)));
        bits = _mm256_srli_epi32(bits, 16);
        __m128i low = _mm256_castsi256_si128(bits), high = _mm256_extracti128_si256(bits, 1);
        _mm_storeu_si128((__m128i *)to, _mm_packus_epi32(low, high));
    }
}

/* Copy a chunk of a row as float32, less any packed `origin`, and pad it with zeros. */
INLINE void pack_as(float *to, const char *row, int64_t format, const float *origin, int64_t width) {
    int64_t k = 0;
    for (; k + LANES <= width; k += LANES) {
        __m256 values = load(row + bytes(format, k), format);
        if (origin) values = _mm256_sub_ps(values, _mm256_load_ps(origin + k));
        _mm256_store_ps(to + k, values);
    }
    if (k < width) {
        __m256 values = load_last(row + bytes(format, k), format, width - k);
        if (origin) values = _mm256_sub_ps(values, _mm256_load_ps(origin + k));
        _mm256_store_ps(to + k, values);
    }
}

/* Each format gets a loop of its own. */
AVX2 static void pack(float *to, const void *row, int64_t format, const float *origin,
                      int64_t width) {
    if (format == FLOAT32) pack_as(to, row, FLOAT32, origin, width);
    else if (format == BFLOAT16) pack_as(to, row, BFLOAT16, origin, width);
    else pack_as(to, row, FLOAT16, origin, width);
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
AVX2 int products(const char **rows, int64_t format, int64_t size, int64_t width,
                  const char *origin, double *out, int64_t side) {
    _Alignas(64) float center[STRIDE];
    float *packed = aligned_alloc(64, (size_t)side * STRIDE * sizeof(float));
    if (!packed) return 0;
    memset(packed + size * STRIDE, 0, (size_t)(side - size) * STRIDE * sizeof(float));
    int64_t tiles = 0;
    for (int64_t i = 0; i < size; i += TALL) tiles += ((i + TALL < size ? i + TALL : size) + 2) / WIDE;
    int64_t chunk_bytes = bytes(format, CHUNK), each = size * chunk_bytes / LINE_BYTES / tiles + 1;
    for (int64_t start = 0; start < width; start += CHUNK) {
        int64_t part = width - start < CHUNK ? width - start : CHUNK, at = bytes(format, start);
        if (origin) pack(center, origin + at, format, NULL, part);
        for (int64_t i = 0; i < size; i++)
            pack(packed + i * STRIDE, rows[i] + at, format, origin ? center : NULL, part);
        /* Each tile asks for a few lines of the next chunk, so that memory and sums overlap. */
        int64_t row = start + 2 * CHUNK <= width ? 0 : size, offset = 0;
        for (int64_t i = 0; i < size; i += TALL) {
            for (int64_t j = 0; j < i + TALL && j < size; j += WIDE) {
                for (int64_t line = 0; line < each && row < size; line++) {
                    _mm_prefetch(rows[row] + at + chunk_bytes + offset, _MM_HINT_T1);
                    offset = (offset + LINE_BYTES) & (chunk_bytes - 1);
                    row += !offset;
                }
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
            pack(packed + i * STRIDE, rows[size - fresh + i] + start, FLOAT32, NULL, part);
        for (int64_t first = 0; first < size; first += SIDE) {
            const float *others[SIDE];
            const char *ahead[SIDE];
            for (int j = 0; j < SIDE; j++) {
                int64_t next = first + SIDE + j;
                ahead[j] = (const char *)(next < size ? rows[next] + start
                                                      : rows[j % size] + start + part);
                others[j] = rows[first + j < size ? first + j : first] + start;
                if (part % LANES) { /* A vector would run past the row's end. */
                    pack(padded + j * STRIDE, others[j], FLOAT32, NULL, part);
                    others[j] = padded + j * STRIDE;
                }
            }
            for (int64_t i = 0; i < fresh; i += SIDE)
                gaps(packed + i * STRIDE, others, part, size - first, out + first * PANEL + i,
                     ahead, pace);
        }
    }
}

/* Add up to TERMS rows at once: so many streams keep the memory busy. */
INLINE void add_rows(float *sums, const char **rows, int64_t format, const float *weights,
                     int64_t terms, int64_t start, int64_t width) {
    int64_t k = 0;
    for (; k + LANES <= width; k += LANES) {
        __m256 sum = _mm256_load_ps(sums + k);
        for (int64_t i = 0; i < terms; i++) {
            __m256 values = load(rows[i] + bytes(format, start + k), format);
            sum = _mm256_fmadd_ps(_mm256_set1_ps(weights[i]), values, sum);
        }
        _mm256_store_ps(sums + k, sum);
    }
    for (int64_t i = 0; i < terms && k < width; i++) {
        __m256 values = load_last(rows[i] + bytes(format, start + k), format, width - k);
        __m256 sum = _mm256_fmadd_ps(_mm256_set1_ps(weights[i]), values, _mm256_load_ps(sums + k));
        _mm256_store_ps(sums + k, sum);
    }
}

INLINE void add_all(float *sums, const char **rows, int64_t format, const float *weights,
                    int64_t size, int64_t start, int64_t width) {
    int64_t i = 0;
    for (; i + TERMS <= size; i += TERMS)
        add_rows(sums, rows + i, format, weights + i, TERMS, start, width);
    if (i < size) add_rows(sums, rows + i, format, weights + i, size - i, start, width);
}

INLINE void store_all(char *to, const float *sums, int64_t format, int64_t width) {
    int64_t k = 0;
    for (; k + LANES <= width; k += LANES)
        store(to + bytes(format, k), _mm256_load_ps(sums + k), format);
    if (k < width) {
        char last[LANES * 4];
        store(last, _mm256_load_ps(sums + k), format);
        memcpy(to + bytes(format, k), last, (size_t)bytes(format, width - k));
    }
}

/* Write the sum of the rows, each times its weight, to `out`. It is formed in float32. */
AVX2 void weighted_sum(const char **rows, int64_t format, const float *weights, int64_t size,
                       int64_t width, char *out, int64_t out_format) {
    _Alignas(64) float sums[SUMMED];
    for (int64_t start = 0; start < width; start += SUMMED) {
        int64_t part = width - start < SUMMED ? width - start : SUMMED;
        char *to = out + bytes(out_format, start);
        memset(sums, 0, sizeof sums);
        if (format == FLOAT32) add_all(sums, rows, FLOAT32, weights, size, start, part);
        else if (format == BFLOAT16) add_all(sums, rows, BFLOAT16, weights, size, start, part);
        else add_all(sums, rows, FLOAT16, weights, size, start, part);
        if (out_format == FLOAT32) store_all(to, sums, FLOAT32, part);
        else if (out_format == BFLOAT16) store_all(to, sums, BFLOAT16, part);
        else store_all(to, sums, FLOAT16, part);
    }
}
