// Vectors of LANES floats, and the functions that the kernels need on them.
//
// This is compiled once for each instruction set, so everything has internal linkage and nothing instantiates a
// standard template: the linker could otherwise give AVX code to a processor without it.
#pragma once

#include "model.hpp"

#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#define INLINE inline __attribute__((always_inline))
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); ++i)

namespace cvvdp {
namespace {

using V = float __attribute__((vector_size(4 * LANES)));
using I = int32_t __attribute__((vector_size(4 * LANES)));
using U = uint32_t __attribute__((vector_size(4 * LANES)));
using Unaligned = float __attribute__((vector_size(4 * LANES), aligned(4)));

INLINE int least(int a, int b) { return a < b ? a : b; }
INLINE int most(int a, int b) { return a > b ? a : b; }
INLINE int bound(int x, int low, int high) { return least(most(x, low), high); }
INLINE int round_up(int x) { return (x + LANES - 1) / LANES * LANES; }

INLINE V all(float x) { return x - V{}; }
INLINE V load(const float* p) { return *reinterpret_cast<const Unaligned*>(p); }
INLINE void store(float* p, V x) { *reinterpret_cast<Unaligned*>(p) = x; }
INLINE void copy(float* to, const float* from, int count) { __builtin_memcpy(to, from, sizeof(float) * count); }
INLINE V min(V a, V b) { return a < b ? a : b; }
INLINE V max(V a, V b) { return a > b ? a : b; }
INLINE V abs(V x) { return (V)((I)x & 0x7fffffff); }

INLINE I lane_numbers() {
    I numbers = {};
    EACH(i, LANES) numbers[i] = i;
    return numbers;
}

INLINE V root(V x) {
    V result = {};
    EACH(i, LANES) result[i] = __builtin_sqrtf(x[i]);
    return result;
}

// Element index[i] of a followed by b.
INLINE V pick(V a, V b, I index) {
#if defined(__clang__)
    V result = {};
    EACH(i, LANES) result[i] = index[i] < LANES ? a[index[i] % LANES] : b[index[i] % LANES];
    return result;
#else
    return __builtin_shuffle(a, b, index);
#endif
}

INLINE V evens(V a, V b) { return pick(a, b, lane_numbers() * 2); }

// Stores a0 b0 a1 b1 ...
INLINE void store_interleaved(float* p, V a, V b) {
    const I index = (lane_numbers() >> 1) + (lane_numbers() & 1) * LANES;
    store(p, pick(a, b, index));
    store(p + LANES, pick(a, b, index + LANES / 2));
}

// Reads table[index[i]] from any number of tables. Neighbouring pixels mostly have neighbouring indices, and then one
// load and one permutation do the work of a gather. Tables must be readable for LANES entries from `first`.
struct Lookup {
    I index, offset;
    int first;
    bool close = false;

    INLINE Lookup(I index, int first) : index(index), offset(index - first), first(first) {
#if defined(__AVX512F__)
        close = !_mm512_test_epi32_mask((__m512i)offset, _mm512_set1_epi32(-LANES));
#elif defined(__AVX2__)
        close = LANES == 8 && _mm256_testz_si256(*(const __m256i*)&offset, _mm256_set1_epi32(-LANES));
#endif
    }

    INLINE V near(const float* table) const {
#if defined(__AVX512F__)
        return _mm512_permutexvar_ps((__m512i)offset, load(table + first));
#elif defined(__AVX2__)
        return _mm256_permutevar8x32_ps(load(table + first), (__m256i)offset);
#else
        return far(table);
#endif
    }

    INLINE V far(const float* table) const {
        V result = {};
        EACH(i, LANES) result[i] = table[index[i]];
        return result;
    }

    INLINE V operator()(const float* table) const { return close ? near(table) : far(table); }
};

// N vectors that take each step together, so that the processor always has independent work at hand.
template <int N>
struct Pack {
    V v[N];
    INLINE V& operator[](int i) { return v[i]; }
    INLINE const V& operator[](int i) const { return v[i]; }
};

#define PACK_FUNCTION(name, expression)                                                     \
    template <int N>                                                                        \
    INLINE Pack<N> name(const Pack<N>& x, const Pack<N>& y) {                               \
        Pack<N> result;                                                                     \
        EACH(i, N) { const V a = x[i], b = y[i]; result[i] = expression; }                  \
        return result;                                                                      \
    }                                                                                       \
    template <int N>                                                                        \
    INLINE Pack<N> name(const Pack<N>& x, V b) {                                            \
        Pack<N> result;                                                                     \
        EACH(i, N) { const V a = x[i]; result[i] = expression; }                            \
        return result;                                                                      \
    }                                                                                       \
    template <int N>                                                                        \
    INLINE Pack<N> name(const Pack<N>& x, float y) { return name(x, all(y)); }

PACK_FUNCTION(operator+, a + b)
PACK_FUNCTION(operator-, a - b)
PACK_FUNCTION(operator*, a * b)
PACK_FUNCTION(operator/, a / b)
PACK_FUNCTION(min, min(a, b))
PACK_FUNCTION(max, max(a, b))

template <int N>
INLINE Pack<N> clamp(const Pack<N>& x, float low, float high) { return min(max(x, low), high); }

template <int N>
INLINE Pack<N> load_pack(const float* p, ptrdiff_t stride) {
    Pack<N> result;
    EACH(i, N) result[i] = load(p + i * stride);
    return result;
}

template <int N>
INLINE void store_pack(float* p, ptrdiff_t stride, const Pack<N>& x) { EACH(i, N) store(p + i * stride, x[i]); }

template <int N>
INLINE Pack<N> spread(const float* values) {
    Pack<N> result;
    EACH(i, N) result[i] = all(values[i]);
    return result;
}

// For normal x > 0. With x = m 2^e and m within a factor of sqrt 2 of 1, log2 m is an odd series in (m - 1) / (m + 1).
// The polynomials here and below are least-squares fits at Chebyshev nodes, finer than single precision.
template <int N>
INLINE Pack<N> log2(const Pack<N>& x) {
    constexpr uint32_t root_half = 0x3f3504f3;
    Pack<N> m, e;
    EACH(i, N) {
        const U shifted = (U)x[i] - root_half;
        e[i] = __builtin_convertvector((I)shifted >> 23, V);
        m[i] = (V)((shifted & 0x7fffff) + root_half);
    }
    const Pack<N> t = (m - 1.0f) / (m + 1.0f), s = t * t;
    return (((s * 0.4311826651f + 0.5767411587f) * s + 0.9617984955f) * s + 2.885390081f) * t + e;
}

template <int N>
INLINE Pack<N> exp2(const Pack<N>& unbounded) {
    constexpr float rounder = 12582912.0f;  // adding 1.5 * 2^23 leaves the nearest integer in the low bits
    const Pack<N> x = clamp(unbounded, -125.0f, 125.0f), whole = x + rounder, f = x - (whole - rounder);
    Pack<N> y = (f * 1.546144746e-4f + 1.339086735e-3f) * f + 9.618056670e-3f;
    y = (((y * f + 5.550357104e-2f) * f + 0.2402265092f) * f + 0.6931471880f) * f + 1.0f;
    EACH(i, N) y[i] = (V)((U)y[i] + ((U)whole[i] << 23));
    return y;
}

template <int N, typename Exponent>
INLINE Pack<N> power(const Pack<N>& x, const Exponent& p) { return exp2(log2(x) * p); }

INLINE float power(float x, float p) { return power(Pack<1>{all(x)}, p)[0][0]; }

// Hands out rows from one buffer, each with room on both sides for edges and for a vector's overhang.
// With no buffer, it only adds up their size.
struct Arena {
    static constexpr int PAD = 2 * WIDEST;
    float* base;
    size_t used = 0;

    static int stride(int width) { return (width + WIDEST - 1) / WIDEST * WIDEST + 2 * PAD + WIDEST; }

    float* rows(int count, int width) {
        float* first = base ? base + used + PAD : nullptr;
        used += size_t(count) * stride(width);
        return first;
    }
};

// Fetches the next row's history while this row's arithmetic goes on, so that neither waits for the other.
struct Prefetcher {
    const char *next = nullptr, *end = nullptr;

    INLINE void advance(int lines) {
        if (end - next < 64 * lines) return;
        EACH(i, lines) __builtin_prefetch(next + 64 * i, 0, 2);
        next += 64 * lines;
    }
};

}  // namespace
}  // namespace cvvdp
