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
#define STEP __attribute__((noinline))  // keeps its own registers, and its own line in a profile
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); ++i)

namespace cvvdp {
namespace {

using V = float __attribute__((vector_size(4 * LANES)));
using I = int32_t __attribute__((vector_size(4 * LANES)));
using U = uint32_t __attribute__((vector_size(4 * LANES)));
typedef float Unaligned __attribute__((vector_size(4 * LANES), aligned(4)));  // Clang drops the alignment from a `using`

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

// Stores the even and the odd elements of a followed by b.
INLINE void store_apart(float* even, float* odd, V a, V b) {
#if defined(__AVX2__) && !defined(__AVX512F__)  // GCC would cross the halves of a register twice as often
    const V low = _mm256_insertf128_ps(a, _mm256_castps256_ps128(b), 1), high = _mm256_permute2f128_ps(a, b, 0x31);
    store(even, _mm256_shuffle_ps(low, high, 0x88));
    store(odd, _mm256_shuffle_ps(low, high, 0xdd));
#else
    store(even, pick(a, b, lane_numbers() * 2));
    store(odd, pick(a, b, lane_numbers() * 2 + 1));
#endif
}

// Stores a0 b0 a1 b1 ...
INLINE void store_interleaved(float* p, V a, V b) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    const V low = _mm256_unpacklo_ps(a, b), high = _mm256_unpackhi_ps(a, b);
    store(p, _mm256_insertf128_ps(low, _mm256_castps256_ps128(high), 1));
    store(p + LANES, _mm256_permute2f128_ps(low, high, 0x31));
#else
    const I index = (lane_numbers() >> 1) + (lane_numbers() & 1) * LANES;
    store(p, pick(a, b, index));
    store(p + LANES, pick(a, b, index + LANES / 2));
#endif
}

// load(p + offset). A load that straddles two vectors costs double, so AVX2 shifts between loads at multiples of 4;
// all but the two farthest, which balances the ports for loads and for arithmetic.
template <int offset>
INLINE V load_near(const float* p) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    constexpr int shift = offset & 3, base = offset - shift;
    if constexpr (shift != 0 && offset > -5) return (V)_mm256_alignr_epi8((__m256i)load(p + base + 4), (__m256i)load(p + base), 4 * shift);
#endif
    return load(p + offset);
}

// table[index[i] mod LANES], in one instruction.
#if defined(__AVX512F__)
INLINE V permute(V table, I index) { return _mm512_maskz_permutexvar_ps(0xffff, (__m512i)index, table); }
#elif defined(__AVX2__)
INLINE V permute(V table, I index) { return _mm256_permutevar8x32_ps(table, (__m256i)index); }
#endif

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
        close = _mm256_testz_si256((__m256i)offset, _mm256_set1_epi32(-LANES));
#endif
    }

    INLINE V near(const float* table) const {
#if defined(__AVX2__)
        return permute(load(table + first), offset);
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

// 2^f - 1, for |f| up to a half.
template <int N>
INLINE Pack<N> exp2_less_one(const Pack<N>& f) {
    const Pack<N> high = (f * 1.546144746e-4f + 1.339086735e-3f) * f + 9.618056670e-3f;
    return (((high * f + 5.550357104e-2f) * f + 0.2402265092f) * f + 0.6931471880f) * f;
}

// For |x| below 126.
template <int N>
INLINE Pack<N> exp2(const Pack<N>& x) {
    constexpr float rounder = 12582912.0f;  // adding 1.5 * 2^23 leaves the nearest integer in the low bits
    const Pack<N> whole = x + rounder;
    Pack<N> y = exp2_less_one(x - (whole - rounder)) + 1.0f;
    EACH(i, N) y[i] = (V)((U)y[i] + ((U)whole[i] << 23));
    return y;
}

template <int N, typename Exponent>
INLINE Pack<N> power(const Pack<N>& x, const Exponent& p) { return exp2(clamp(log2(x) * p, -125, 125)); }

INLINE float power(float x, float p) { return power(Pack<1>{all(x)}, p)[0][0]; }

// A Power with its numbers spread over the lanes, so that each is an operand and not an instruction.
class Raise {
public:
    Raise() = default;
    explicit Raise(const Power& p)
        : least(all(p.least)), most(all(p.most)), terms(spread<Power::DEGREE + 1>(p.terms)), power(&p),
          fine(load(p.fine)), coarse(load(p.coarse)), fractions(fine * p.octaves[120 % 64]) {}

    V least, most;

    // For x from `least` to `most`; with `apart`, each vector has the next Raise of an array.
    template <int apart = 0, int N>
    INLINE Pack<N> of(const Pack<N>& x) const {
        Pack<N> y = of_mantissa<apart>(x);
        EACH(i, N) y[i] *= this[i * apart].octaves((I)x[i], false);
        return y;
    }

    // For x from 2^-7 to under 2, which one table covers.
    template <int N>
    INLINE Pack<N> of_fraction(const Pack<N>& x) const {
        Pack<N> y = of_mantissa<0>(x);
        EACH(i, N) y[i] *= octaves((I)x[i], true);
        return y;
    }

    float of(float x) const { return of(Pack<1>{all(x)})[0][0]; }

private:
    Pack<Power::DEGREE + 1> terms;
    const Power* power;
    V fine, coarse, fractions;

    template <int apart, int N>
    INLINE Pack<N> of_mantissa(const Pack<N>& x) const {
        Pack<N> m, y;
        EACH(i, N) m[i] = (V)(((I)x[i] & 0x7fffff) | 0x3f800000);
        EACH(i, N) y[i] = this[i * apart].terms[Power::DEGREE];
        EACH(k, Power::DEGREE) EACH(i, N) y[i] = y[i] * m[i] + this[i * apart].terms[Power::DEGREE - 1 - k];
        return y;
    }

    INLINE V octaves(I bits, [[maybe_unused]] bool fraction) const {
#if defined(__AVX2__)
        return fraction ? permute(fractions, bits >> 23) : permute(fine, bits >> 23) * permute(coarse, bits >> 26);
#else
        V result = {};
        EACH(i, LANES) result[i] = power->octaves[bits[i] >> 23 & 63];
        return result;
#endif
    }
};

// Hands out rows from one buffer, each with room on both sides for edges and for a vector's overhang.
// With no buffer, it only adds up their size.
struct Arena {
    static constexpr int PAD = 2 * WIDEST;
    float* base;
    size_t used = 0;

    static constexpr int stride(int width) { return (width + WIDEST - 1) / WIDEST * WIDEST + 2 * PAD + WIDEST; }

    float* rows(int count, int width = TILE_WIDTH + 2 * MARGIN) {
        float* first = base ? base + used + PAD : nullptr;
        used += size_t(count) * stride(width);
        return first;
    }
};

// From one of a tile's rows to the next. As a constant it makes every plane a fixed offset from one pointer.
constexpr int ROW = Arena::stride(TILE_WIDTH + 2 * MARGIN);

// Fetches the next row's input while this row's arithmetic goes on. Every loop asks for a few lines, in proportion to
// its time, since a burst would stall on the queue of misses. The addresses are only hints, and may run past the end.
struct Prefetcher {
    static constexpr int LINES = 24;  // that all the loops together fetch, for each 8 pixels of a row
    uintptr_t at = 0, step = 0;

    void aim(const void* first, size_t bytes, int width) {
        at = reinterpret_cast<uintptr_t>(first);
        step = least(int(bytes * 8 / (LINES * width)) + 1, 64);
    }

    template <int share>
    INLINE void fetch() {
        constexpr int lines = share * LANES / 8;
        EACH(i, lines) __builtin_prefetch(reinterpret_cast<const void*>(at + 64 * i), 0, 2);
        at += step * lines;
    }
};

INLINE void prefetch(const void* row, ptrdiff_t offset, size_t bytes) {
    const uintptr_t first = reinterpret_cast<uintptr_t>(row) + offset;
    for (size_t i = 0; i < bytes + 63; i += 64) __builtin_prefetch(reinterpret_cast<const void*>(first + i), 0, 2);
}

}  // namespace
}  // namespace cvvdp
