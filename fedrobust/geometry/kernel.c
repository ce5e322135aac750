/* Products, distances and weighted sums of long rows, read where they lie. kernel.py calls
 * these. BLAS would need the rows gathered into one matrix first, and would then pack that. */

#include <stdlib.h>

#include "vectors.h"

/* The sums of one tile fill the registers: AVX2 has 16 of those, and the others have 32. */
#if LANES == 8
enum { WIDE = 3, KNOWN = 3 };
#else
enum { WIDE = 6, KNOWN = 4 };
#endif
enum { TALL = 4, FRESH = 4 };
enum { SQUARE = 3, MOST_IN_SQUARES = 24 }; /* With few rows, large tiles would be half empty. */
enum { CHUNK = 384, STRIDE = CHUNK + 16, SUMMED = 4096 };
enum { PANEL = 12, LINE_BYTES = 64, TERMS = 5 };

#define UNROLLED _Pragma("GCC unroll 8") for

/* These two run before anyone knows what the processor has. */
#ifdef __x86_64__
#define BASELINE __attribute__((target("no-avx")))
#else
#define BASELINE
#endif

BASELINE int version(void) { return 3; }

BASELINE int is_supported(void) {
#if defined(__AVX512F__)
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl");
#elif defined(__AVX2__)
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); /* and so F16C */
#else
    return 1;
#endif
}

/* Copy a chunk of a row as float32, less any packed `origin`, and pad it with zeros. */
INLINE void pack_as(float *to, const char *row, int64_t format, const float *origin, int64_t width) {
    int64_t k = 0;
    for (; k + LANES <= width; k += LANES) {
        Floats values = load(row + bytes(format, k), format);
        if (origin) values -= load(origin + k, FLOAT32);
        *(Floats *)(to + k) = values;
    }
    if (k < width) {
        Floats values = load_last(row + bytes(format, k), format, width - k);
        if (origin) values -= load(origin + k, FLOAT32);
        *(Floats *)(to + k) = values;
    }
}

/* Each format gets a loop of its own. */
static void pack(float *to, const void *row, int64_t format, const float *origin, int64_t width) {
    if (format == FLOAT32) pack_as(to, row, FLOAT32, origin, width);
    else if (format == BFLOAT16) pack_as(to, row, BFLOAT16, origin, width);
    else pack_as(to, row, FLOAT16, origin, width);
}

INLINE void add_four(double *to, FourDoubles sums) {
    FourDoubles total;
    memcpy(&total, to, sizeof total);
    total += sums;
    memcpy(to, &total, sizeof total);
}

/* Add the products of `tall` packed rows with `wide` others. */
INLINE void tile(const float *rows, int tall, const float *others, int wide, int64_t width,
                 double *out, int64_t side) {
    Floats sums[WIDE][TALL];
    UNROLLED (int j = 0; j < wide; j++)
        UNROLLED (int i = 0; i < TALL; i++) sums[j][i] = (Floats){0};
    for (int64_t k = 0; k < width; k += LANES) {
        Floats other[WIDE];
        UNROLLED (int j = 0; j < wide; j++) other[j] = load(others + j * STRIDE + k, FLOAT32);
        UNROLLED (int i = 0; i < tall; i++) {
            Floats own = load(rows + i * STRIDE + k, FLOAT32);
            HOLD(own);
            UNROLLED (int j = 0; j < wide; j++) sums[j][i] += own * other[j];
        }
    }
    UNROLLED (int j = 0; j < wide; j++)
        add_four(out + j * side, lane_sums(sums[j][0], sums[j][1], sums[j][2], sums[j][3]));
}

/* The next chunk of some rows, which is asked for a few lines at a time. */
typedef struct {
    const char **rows, **end;
    int64_t start, length, done;
} Ahead;

INLINE void fetch(Ahead *ahead, int64_t lines) {
    for (; lines && ahead->rows < ahead->end; lines--) {
        __builtin_prefetch(*ahead->rows + ahead->start + ahead->done, 0, 2);
        ahead->done += LINE_BYTES;
        if (ahead->done == ahead->length) ahead->done = 0, ahead->rows++;
    }
}

/* Cover the triangle with tiles. Each fetches a little, so that memory and sums overlap. */
INLINE void triangle(const float *packed, int64_t size, int tall, int wide, int64_t width,
                     Ahead ahead, double *out, int64_t side) {
    int64_t tiles = size * (size + tall) / (2 * tall * wide) + 1;
    int64_t lines = (ahead.end - ahead.rows) * ahead.length / LINE_BYTES / tiles + 1;
    for (int64_t j = 0; j < size; j += wide) {
        for (int64_t i = j / tall * tall; i < size; i += tall) {
            fetch(&ahead, lines);
            tile(packed + i * STRIDE, tall, packed + j * STRIDE, wide, width, out + j * side + i,
                 side);
        }
    }
}

/* Add the inner products of `size` rows to the upper triangle of `out`. Its `side` is a multiple
 * of PANEL, and it has a spare row. If `is_centred`, one more row follows, and is the origin.
 * Return 0 if there is no memory. */
int products(const char **rows, int64_t format, int64_t size, int64_t width, int64_t is_centred,
             double *out, int64_t side) {
    _Alignas(64) float center[STRIDE];
    float *packed = aligned_alloc(64, (size_t)side * STRIDE * sizeof(float));
    if (!packed) return 0;
    memset(packed + size * STRIDE, 0, (size_t)(side - size) * STRIDE * sizeof(float));
    for (int64_t start = 0; start < width; start += CHUNK) {
        int64_t part = width - start < CHUNK ? width - start : CHUNK, at = bytes(format, start);
        if (is_centred) pack(center, rows[size] + at, format, NULL, part);
        for (int64_t i = 0; i < size; i++)
            pack(packed + i * STRIDE, rows[i] + at, format, is_centred ? center : NULL, part);
        int64_t fetched = start + 2 * CHUNK <= width ? size + is_centred : 0;
        Ahead ahead = {rows, rows + fetched, at + bytes(format, CHUNK), bytes(format, CHUNK), 0};
        if (size <= MOST_IN_SQUARES) triangle(packed, size, SQUARE, SQUARE, part, ahead, out, side);
        else triangle(packed, size, TALL, WIDE, part, ahead, out, side);
    }
    free(packed);
    return 1;
}

/* Add the squared distances between FRESH packed rows and KNOWN others, of which `real` count.
 * Meanwhile ask for the rows `ahead`, `pace` bytes at a time, so that memory and sums overlap. */
INLINE void gaps(const float *packed, const float *others[KNOWN], int64_t width, int64_t real,
                 double *out, const char *ahead[KNOWN], int64_t pace) {
    Floats sums[KNOWN][FRESH];
    UNROLLED (int j = 0; j < KNOWN; j++)
        UNROLLED (int i = 0; i < FRESH; i++) sums[j][i] = (Floats){0};
    for (int64_t k = 0; k < width; k += LANES) {
        Floats other[KNOWN];
        UNROLLED (int j = 0; j < KNOWN; j++) __builtin_prefetch(ahead[j] += pace);
        UNROLLED (int j = 0; j < KNOWN; j++) other[j] = load(others[j] + k, FLOAT32);
        UNROLLED (int i = 0; i < FRESH; i++) {
            Floats own = load(packed + i * STRIDE + k, FLOAT32);
            UNROLLED (int j = 0; j < KNOWN; j++) {
                Floats gap = own - other[j];
                sums[j][i] += gap * gap;
            }
        }
    }
    UNROLLED (int j = 0; j < KNOWN; j++) {
        FourDoubles squares = lane_sums(sums[j][0], sums[j][1], sums[j][2], sums[j][3]);
        if (j < real) add_four(out + j * PANEL, squares);
    }
}

/* Add the squared distances from each row to the last `fresh` ones, to a (size, PANEL) matrix.
 * Those to a fresh row that comes earlier may be left out. A pair's bits depend on those two rows
 * alone, so the order of arrival changes nothing. */
void distances(const float **rows, int64_t size, int64_t fresh, int64_t width, double *out) {
    _Alignas(64) float packed[PANEL * STRIDE] = {0}, padded[KNOWN * STRIDE];
    int64_t old = size - fresh, groups = (fresh + FRESH - 1) / FRESH;
    int64_t pace = (LANES * 4 + groups - 1) / groups;
    for (int64_t start = 0; start < width; start += CHUNK) {
        int64_t part = width - start < CHUNK ? width - start : CHUNK;
        for (int64_t i = 0; i < fresh; i++)
            pack(packed + i * STRIDE, rows[old + i] + start, FLOAT32, NULL, part);
        for (int64_t first = 0; first < size; first += KNOWN) {
            const float *others[KNOWN];
            const char *ahead[KNOWN];
            for (int j = 0; j < KNOWN; j++) {
                int64_t next = first + KNOWN + j;
                /* This chunk of a fresh row has been read, and so has any that lies behind us. */
                ahead[j] = (const char *)(rows[next % size] + start + (next < old ? 0 : part));
                others[j] = rows[first + j < size ? first + j : first] + start;
                if (part % LANES) { /* A vector would run past the row's end. */
                    pack(padded + j * STRIDE, others[j], FLOAT32, NULL, part);
                    others[j] = padded + j * STRIDE;
                }
            }
            for (int64_t i = first > old ? (first - old) / FRESH * FRESH : 0; i < fresh; i += FRESH)
                gaps(packed + i * STRIDE, others, part, size - first, out + first * PANEL + i,
                     ahead, pace);
        }
    }
}

/* Add up to TERMS rows at once: so many streams keep the memory busy. */
INLINE void add_rows(float *sums, const char **rows, int64_t format, const float *weights,
                     int64_t terms, int64_t start, int64_t width) {
    const char *from[TERMS];
    float factors[TERMS];
    for (int64_t i = 0; i < terms; i++) {
        from[i] = rows[i] + bytes(format, start);
        factors[i] = weights[i];
    }
    int64_t k = 0;
    for (; k + LANES <= width; k += LANES) {
        Floats sum = load(sums + k, FLOAT32);
        for (int64_t i = 0; i < terms; i++)
            sum += factors[i] * load(from[i] + bytes(format, k), format);
        *(Floats *)(sums + k) = sum;
    }
    for (int64_t i = 0; i < terms && k < width; i++) {
        Floats values = load_last(from[i] + bytes(format, k), format, width - k);
        *(Floats *)(sums + k) += factors[i] * values;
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
        store(to + bytes(format, k), load(sums + k, FLOAT32), format);
    if (k < width) {
        char last[sizeof(Floats)];
        store(last, load(sums + k, FLOAT32), format);
        memcpy(to + bytes(format, k), last, (size_t)bytes(format, width - k));
    }
}

/* Write the sum of the rows, each times its weight, to `out`. It is formed in float32. */
void weighted_sum(const char **rows, int64_t format, const float *weights, int64_t size,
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

INLINE Floats copy_few(float *to, const char *row, int64_t format, int64_t values) {
    Floats few = load_last(row, format, values);
    memcpy(to, &few, (size_t)values * sizeof(float));
    return few;
}

INLINE int copy_as(float *to, const char *row, int64_t format, int64_t width) {
    int64_t k = (int64_t)(-(uintptr_t)to % sizeof(Floats) / sizeof(float)); /* the first aligned */
    if (k > width) k = width;
    Floats values = copy_few(to, row, format, k);
    Bits faults = (Bits)(values - values); /* These are 0 unless a value is NaN or infinite. */
    for (; k + LANES <= width; k += LANES) {
        values = load(row + bytes(format, k), format);
        faults |= (Bits)(values - values);
        STREAM(to + k, values);
    }
    END_STREAMS();
    values = copy_few(to + k, row + bytes(format, k), format, width - k);
    Floats zeros = (Floats)faults + (values - values);
    return lane_sums(zeros, zeros, zeros, zeros)[0] == 0;
}

/* Copy a row as float32, and return whether all of its values are finite. */
int copy_finite(const char *row, int64_t format, int64_t width, float *out) {
    if (format == FLOAT32) return copy_as(out, row, FLOAT32, width);
    if (format == BFLOAT16) return copy_as(out, row, BFLOAT16, width);
    return copy_as(out, row, FLOAT16, width);
}
