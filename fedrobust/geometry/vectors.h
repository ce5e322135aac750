/* Vectors of floats as wide as the processor's, and the three formats that they are read from.
 * hatch_build.py compiles all this once for each instruction set. */

#include <stdint.h>
#include <string.h>

#ifdef __F16C__
#include <immintrin.h>
#endif

#ifndef LANES /* Tests choose other widths than the processor's. */
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX2__)
#define LANES 8
#else
#define LANES 4
#endif
#endif

#define INLINE __attribute__((always_inline)) static inline
#define VECTOR(type, lanes) type __attribute__((vector_size(sizeof(type) * (lanes))))

typedef VECTOR(float, LANES) Floats;
typedef VECTOR(uint32_t, LANES) Bits;
typedef VECTOR(uint16_t, LANES) Shorts;
typedef VECTOR(float, 4) FourFloats;
typedef VECTOR(double, 4) FourDoubles;

enum { FLOAT32, BFLOAT16, FLOAT16 };

/* What the vector types cannot say, or compilers do lane by lane. STREAM writes past the cache.
 * HOLD keeps a vector in a register, or the compiler would load it once for each use. */
#if LANES == 16 && defined(__AVX512F__)
#define X86(name) _mm512_##name
typedef __m256i X86Shorts;
#elif LANES == 8 && defined(__AVX2__)
#define X86(name) _mm256_##name
typedef __m128i X86Shorts;
#endif

#ifdef X86
#define FROM_FLOAT16(shorts) ((Floats)X86(cvtph_ps)((X86Shorts)(shorts)))
#define TO_FLOAT16(values) ((Shorts)X86(cvtps_ph)(values, _MM_FROUND_TO_NEAREST_INT))
#define WIDENED(shorts) ((Bits)X86(cvtepu16_epi32)((X86Shorts)(shorts)))
#define STREAM(to, values) X86(stream_ps)(to, values)
#define END_STREAMS() _mm_sfence()
#define HOLD(vector) __asm__("" : "+v"(vector))
#else
#ifdef __aarch64__
typedef VECTOR(__fp16, LANES) Halves; /* Older compilers lack _Float16. */
#else
typedef VECTOR(_Float16, LANES) Halves;
#endif
#define FROM_FLOAT16(shorts) __builtin_convertvector((Halves)(shorts), Floats)
#define TO_FLOAT16(values) ((Shorts)__builtin_convertvector(values, Halves))
#define WIDENED(shorts) __builtin_convertvector(shorts, Bits)
#define STREAM(to, values) (*(Floats *)(to) = (values))
#define END_STREAMS()
#define HOLD(vector)
#endif

/* The even or the odd lanes of two vectors. No value leaves its group of four, which is cheap. */
#define GROUP(start, odd) start + odd, start + 2 + odd, LANES + start + odd, LANES + start + 2 + odd
#if LANES == 16
#define ALTERNATE(odd) GROUP(0, odd), GROUP(4, odd), GROUP(8, odd), GROUP(12, odd)
#elif LANES == 8
#define ALTERNATE(odd) GROUP(0, odd), GROUP(4, odd)
#else
#define ALTERNATE(odd) GROUP(0, odd)
#endif
#ifdef __clang__
#define PICK(a, b, odd) __builtin_shufflevector(a, b, ALTERNATE(odd))
#else
#define PICK(a, b, odd) __builtin_shuffle(a, b, (Bits){ALTERNATE(odd)})
#endif

INLINE int64_t bytes(int64_t format, int64_t values) { return values * (format == FLOAT32 ? 4 : 2); }

INLINE Floats load(const void *from, int64_t format) {
    if (format == FLOAT32) {
        Floats values;
        memcpy(&values, from, sizeof values);
        return values;
    }
    Shorts shorts;
    memcpy(&shorts, from, sizeof shorts);
    return format == FLOAT16 ? FROM_FLOAT16(shorts) : (Floats)(WIDENED(shorts) << 16);
}

/* Load fewer values than a vector holds, and zeros after them. */
INLINE Floats load_last(const void *from, int64_t format, int64_t values) {
    char padded[sizeof(Floats)] = {0};
    memcpy(padded, from, (size_t)bytes(format, values));
    return load(padded, format);
}

/* Draw what lies beyond the largest value of the format, on either side, back to it. */
INLINE Floats clamped(Floats values, int64_t format) {
    float limit = format == FLOAT32 ? 0x1.fffffep127f : format == BFLOAT16 ? 0x1.fep127f : 65504;
    Floats largest = limit + (Floats){0};
    Bits magnitude = (Bits)values & 0x7fffffff;
    Bits is_beyond = (Bits)((Floats)magnitude > largest);
    return (Floats)((Bits)values ^ ((magnitude ^ (Bits)largest) & is_beyond));
}

/* Round to the nearest value of the format. Rounding in a sum must not make one infinite. */
INLINE void store(void *to, Floats values, int64_t format) {
    values = clamped(values, format);
    if (format == FLOAT32) {
        memcpy(to, &values, sizeof values);
    } else if (format == FLOAT16) {
        Shorts shorts = TO_FLOAT16(values);
        memcpy(to, &shorts, sizeof shorts);
    } else {
        Bits is_odd = (Bits)values >> 16 & 1;
        Shorts shorts = __builtin_convertvector(((Bits)values + 0x7fff + is_odd) >> 16, Shorts);
        memcpy(to, &shorts, sizeof shorts);
    }
}

INLINE Floats pair_sums(Floats a, Floats b) { return PICK(a, b, 0) + PICK(a, b, 1); }

/* Return the sum of the lanes of each of four vectors. All four are added in the same order. */
INLINE FourDoubles lane_sums(Floats a, Floats b, Floats c, Floats d) {
    union {
        Floats whole;
        FourFloats groups[LANES / 4];
    } sums = {pair_sums(pair_sums(a, b), pair_sums(c, d))};
    FourFloats total = sums.groups[0];
    for (int group = 1; group < LANES / 4; group++) total += sums.groups[group];
    return __builtin_convertvector(total, FourDoubles);
}
