// Reads small tables with an index for each lane.
#pragma once

#include "vector.hpp"

namespace cvvdp {
namespace {

// Whether a vector can serve as a table. Without AVX, only the tests have one so wide.
constexpr bool PERMUTES = LANES >= 8;

INLINE V gather(const float* table, I index) {
    V result = {};
    EACH(i, LANES) result[i] = table[index[i]];
    return result;
}

// table[index[i] mod LANES].
INLINE V permute(V table, I index) {
#if defined(__AVX512F__)
    return _mm512_maskz_permutexvar_ps(0xffff, (__m512i)index, table);
#elif defined(__AVX2__)
    return _mm256_permutevar8x32_ps(table, (__m256i)index);
#else
    return pick(table, table, index & (LANES - 1));
#endif
}

INLINE bool all_in_one_vector(I index) {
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

// Reads N tables, `apart` from each other. Neighbouring pixels mostly have neighbouring indices, and then one load and
// one permutation do the work of a gather. Tables must be readable for LANES entries from `first`.
template <int N>
class Window {
public:
    INLINE Window(const float* tables, ptrdiff_t apart, int first = 0) : tables(tables), apart(apart) { move(first); }

    INLINE void move(int first) { start = tables + first, firsts = I{} + first; }
    INLINE bool holds(I index) const { return PERMUTES && all_in_one_vector(index - firsts); }

    // For indices that it holds.
    INLINE Pack<N> near(I index) const {
        Pack<N> result;
        EACH(i, N) {
            V entries = load(start + i * apart);
#if defined(__AVX2__)
            asm("" : "+v"(entries));  // keeps the load apart: Zen permutes from memory at half the speed
#endif
            result[i] = permute(entries, index - firsts);
        }
        return result;
    }

    INLINE Pack<N> operator()(I index) const {
        if (holds(index)) return near(index);
        Pack<N> result;
        EACH(i, N) result[i] = gather(tables + i * apart, index);
        return result;
    }

private:
    const float *tables, *start;
    ptrdiff_t apart;
    I firsts;
};

}  // namespace
}  // namespace cvvdp
