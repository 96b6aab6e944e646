// Vectors of LANES floats, packs of vectors, and reads from small tables with an index for each lane.
//
// This is compiled once for each instruction set, so everything has internal linkage and nothing instantiates a
// standard template: the linker could otherwise give AVX code to a processor without it.
#pragma once

#include "interface.hpp"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#define INLINED __attribute__((always_inline))
#define INLINE inline INLINED
#define NOINLINE __attribute__((noinline))  // Such a step gets all the registers, and its own line in a profile.
#define EACH(i, n) _Pragma("GCC unroll 16") for (int i = 0; i < (n); ++i)  // an unrolled loop
#define EACH_OF(c, set) EACH(c, CHANNELS) if (has(set, c))

namespace cvvdp {
namespace {

using Floats = float __attribute__((vector_size(4 * LANES)));
using Ints = int32_t __attribute__((vector_size(4 * LANES)));
using Bits = uint32_t __attribute__((vector_size(4 * LANES)));
// This is a typedef because Clang drops the alignment from a `using`.
typedef float Unaligned __attribute__((vector_size(4 * LANES), aligned(4)));

// Sets of channels, with a bit for each.
constexpr int EVERY = 0b1111, ACHROMATIC = 0b1001, CHROMATIC = 0b0110, SUSTAINED = 0b0001;
constexpr bool has(int set, int channel) { return set >> channel & 1; }

INLINE int least(int a, int b) { return a < b ? a : b; }
INLINE int most(int a, int b) { return a > b ? a : b; }
INLINE int bound(int x, int low, int high) { return least(most(x, low), high); }
INLINE int round_up(int x) { return (x + LANES - 1) / LANES * LANES; }

INLINE Floats all(float x) { return x - Floats{}; }
INLINE Floats load(const float* p) { return *reinterpret_cast<const Unaligned*>(p); }
INLINE void store(float* p, Floats x) { *reinterpret_cast<Unaligned*>(p) = x; }
INLINE void copy(float* to, const float* from, int count) { __builtin_memcpy(to, from, sizeof(float) * count); }
INLINE Floats min(Floats a, Floats b) { return a < b ? a : b; }
INLINE Floats max(Floats a, Floats b) { return a > b ? a : b; }
INLINE Floats abs(Floats x) { return (Floats)((Ints)x & 0x7fffffff); }
INLINE Floats masked(Floats x, Ints mask) { return (Floats)((Ints)x & mask); }
INLINE Floats to_floats(Ints x) { return __builtin_convertvector(x, Floats); }

// Returns load(p + offset), where p is aligned and the offset is less than a vector. A load that straddles two cache
// lines costs double, and with AVX-512 each of these would. So they are shifted together from two aligned loads.
template <int offset>
INLINE Floats load_near(const float* p) {
#if defined(__AVX512F__)
    const float* const low = offset < 0 ? p - LANES : p;
    return (Floats)_mm512_maskz_alignr_epi32(0xffff, (__m512i)load(low + LANES), (__m512i)load(low), offset & 15);
#elif defined(__AVX2__)  // The blur needs both of these loads anyway.
    if constexpr ((offset & 3) == 2) return _mm256_shuffle_ps(load(p + offset - 2), load(p + offset + 2), 0x4e);
#endif
    return load(p + offset);
}

INLINE Ints lane_numbers() {
    Ints numbers = {};
    EACH(i, LANES) numbers[i] = i;
    return numbers;
}

INLINE Floats root(Floats x) {
    Floats result = {};
    EACH(i, LANES) result[i] = __builtin_sqrtf(x[i]);
    return result;
}

// Lane i of the result is element index[i] of a followed by b.
INLINE Floats shuffle(Floats a, Floats b, Ints index) {
#if defined(__clang__)
    Floats result = {};
    EACH(i, LANES) result[i] = index[i] < LANES ? a[index[i] % LANES] : b[index[i] % LANES];
    return result;
#else
    return __builtin_shuffle(a, b, index);
#endif
}

// Stores the even and the odd elements of a followed by b.
INLINE void store_deinterleaved(float* even, float* odd, Floats a, Floats b) {
#if defined(__AVX2__) && !defined(__AVX512F__)  // GCC would cross the halves of a register twice as often.
    const Floats low = _mm256_insertf128_ps(a, _mm256_castps256_ps128(b), 1), high = _mm256_permute2f128_ps(a, b, 0x31);
    store(even, _mm256_shuffle_ps(low, high, 0x88));
    store(odd, _mm256_shuffle_ps(low, high, 0xdd));
#else
    store(even, shuffle(a, b, lane_numbers() * 2));
    store(odd, shuffle(a, b, lane_numbers() * 2 + 1));
#endif
}

// Stores a0 b0 a1 b1 ... as two vectors.
INLINE void store_interleaved(float* first, float* second, Floats a, Floats b) {
#if defined(__AVX2__) && !defined(__AVX512F__)
    const Floats low = _mm256_unpacklo_ps(a, b), high = _mm256_unpackhi_ps(a, b);
    store(first, _mm256_insertf128_ps(low, _mm256_castps256_ps128(high), 1));
    store(second, _mm256_permute2f128_ps(low, high, 0x31));
#else
    const Ints index = (lane_numbers() >> 1) + (lane_numbers() & 1) * LANES;
    store(first, shuffle(a, b, index));
    store(second, shuffle(a, b, index + LANES / 2));
#endif
}

// A pack is N vectors that go through each operation together, so that the processor always has independent work.
template <int N>
struct Pack {
    Floats v[N];
    INLINE Floats& operator[](int i) { return v[i]; }
    INLINE const Floats& operator[](int i) const { return v[i]; }
};

#define PACK_FUNCTION(name, expression)                                                     \
    template <int N>                                                                        \
    INLINE Pack<N> name(const Pack<N>& x, const Pack<N>& y) {                               \
        Pack<N> result;                                                                     \
        EACH(i, N) { const Floats a = x[i], b = y[i]; result[i] = expression; }                  \
        return result;                                                                      \
    }                                                                                       \
    template <int N>                                                                        \
    INLINE Pack<N> name(const Pack<N>& x, Floats b) {                                            \
        Pack<N> result;                                                                     \
        EACH(i, N) { const Floats a = x[i]; result[i] = expression; }                            \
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

// Fills every lane of vector i with values[i].
template <int N>
INLINE Pack<N> spread(const float* values) {
    Pack<N> result;
    EACH(i, N) result[i] = all(values[i]);
    return result;
}

using Colour = Pack<3>;
using Channels = Pack<CHANNELS>;

// Returns sum + matrix * x, for a 3 x 3 matrix stored by rows.
INLINE Colour mix(const Pack<9>& matrix, const Colour& x, Colour sum = {}) {
    EACH(k, 3) EACH(i, 3) sum[i] += x[k] * matrix[3 * i + k];
    return sum;
}

// A vector of 8 lanes or more can serve as a table. Without AVX, only the sanitizer build has vectors that wide.
constexpr bool PERMUTES = LANES >= 8;

INLINE Floats gather(const float* table, Ints index) {
    Floats result = {};
    EACH(i, LANES) result[i] = table[index[i]];
    return result;
}

// Lane i of the result is table[index[i] mod LANES].
INLINE Floats permute(Floats table, Ints index) {
#if defined(__AVX512F__)
    return _mm512_maskz_permutexvar_ps(0xffff, (__m512i)index, table);
#elif defined(__AVX2__)
    return _mm256_permutevar8x32_ps(table, (__m256i)index);
#else
    return shuffle(table, table, index & (LANES - 1));
#endif
}

INLINE bool all_in_one_vector(Ints index) {
#if defined(__AVX512F__)
    return !_mm512_test_epi32_mask((__m512i)index, _mm512_set1_epi32(-LANES));
#elif defined(__AVX2__)
    return _mm256_testz_si256((__m256i)index, _mm256_set1_epi32(-LANES));
#else
    int outside = 0;
    EACH(i, LANES) outside |= index[i] & -LANES;
    return !outside;
#endif
}

// Reads N tables, which lie `apart` floats from each other, through a window of LANES entries. Neighbouring pixels
// mostly have indices within one window, and then a load and a permutation do the work of a slower gather.
// The whole window must be readable, wherever it is moved.
template <int N>
class TableWindow {
public:
    INLINE TableWindow(const float* tables, ptrdiff_t apart, int at = 0) : tables(tables), apart(apart) { move(at); }

    INLINE void move(int first) { start = tables + first, firsts = Ints{} + first; }
    INLINE bool holds(Ints index) const { return PERMUTES && all_in_one_vector(index - firsts); }

    // The window must hold every index.
    INLINE Pack<N> near(Ints index) const {
        Pack<N> result;
        EACH(i, N) {
            Floats entries = load(start + i * apart);
#if defined(__AVX2__)
            asm("" : "+v"(entries));  // This keeps the load separate: AMD Zen permutes from memory at half speed.
#endif
            result[i] = permute(entries, index - firsts);
        }
        return result;
    }

    INLINE Pack<N> operator()(Ints index) const {
        if (holds(index)) return near(index);
        Pack<N> result;
        EACH(i, N) result[i] = gather(tables + i * apart, index);
        return result;
    }

private:
    const float *tables, *start;
    ptrdiff_t apart;
    Ints firsts;
};

}  // namespace
}  // namespace cvvdp
