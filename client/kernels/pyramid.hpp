// The Laplacian pyramid splits a picture into bands of spatial frequency, an octave each, as the visual system does.
// These are its two operations, reduce and expand, on rows. See `cvvdp_core/steps/pyramid.py`.
#pragma once

#include "memory.hpp"

namespace cvvdp {
namespace {

// Between the two halves of a reduction, a row is a "line": its even samples, and from this offset its odd ones.
constexpr int ODD_SAMPLES = PLAIN_ROW / 2 / WIDEST * WIDEST;

// Mirrors an index into 0...size - 1, repeating the edge sample.
INLINE int mirrored(int i, int size) { return i < 0 ? -1 - i : i < size ? i : 2 * size - 1 - i; }

// Filters five rows of N channels into one line for each. The factor taps[0] is left for `reduce_across` to apply.
template <int N, bool is_packed, typename Fetch>
INLINE void reduce_down(const float* taps, const float* const (&in)[5], int width, float* lines, Fetch fetch) {
    constexpr int step = is_packed ? N : 1, apart = is_packed ? LANES : PLAIN_ROW;
    const float inner = taps[1] / taps[0], middle = taps[2] / taps[0];
    const auto down = [&](ptrdiff_t at) INLINED {
        return load(in[0] + at) + load(in[4] + at) + (load(in[1] + at) + load(in[3] + at)) * inner +
               load(in[2] + at) * middle;
    };
    for (ptrdiff_t x = 0; 2 * x < width; x += LANES, fetch())
        EACH(c, N) {
            float* even = lines + c * PLAIN_ROW + x;
            const ptrdiff_t at = 2 * x * step + c * apart;
            store_deinterleaved(even, even + ODD_SAMPLES, down(at), down(at + step * LANES));
        }
}

// Filters those lines into plain rows of half their `width`.
template <int N>
INLINE void reduce_across(const float* taps, float* lines, int width, bool odd_height, float* out) {
    EACH(c, N) {
        const auto at = [&](int x) -> float& { return lines[c * PLAIN_ROW + (x & 1) * ODD_SAMPLES + (x >> 1)]; };
        at(-1) = at(0);
        at(-2) = at(1);
        // The last column's edge term follows the parity of the level's height, as in the published metric.
        const float edge = odd_height ? at(width - 1) * (taps[1] / taps[0]) + at(width - 2) : at(width - 1);
        at(width) = width % 2 ? 0 : edge;
        at(width + 1) = edge;
    }
    const float outer = taps[0] * taps[0], inner = taps[0] * taps[1], middle = taps[0] * taps[2];
    for (ptrdiff_t x = 0; 2 * x < width; x += LANES)
        EACH(c, N) {
            const float *even = lines + c * PLAIN_ROW + x, *odd = even + ODD_SAMPLES;
            store(out + c * PLAIN_ROW + x, (load_near<-1>(even) + load_near<1>(even)) * outer +
                                               (load_near<-1>(odd) + load(odd)) * inner + load(even) * middle);
        }
}

// Reduces five rows of DKL. Every effort of the fast mode calls this one copy, and so gets the same bits.
NOINLINE void reduce_light(const float* taps, const float* const (&in)[5], int width, bool odd_height, float* lines,
                           float* out, Prefetcher& prefetcher) {
    Prefetcher ahead = prefetcher;
    reduce_down<3, false>(taps, in, width, lines, [&]() INLINED { ahead.fetch<Prefetcher::REDUCE>(); });
    prefetcher = ahead;
    reduce_across<3>(taps, lines, width, odd_height, out);
}

// Expands N plain rows into one packed row of twice the width. The factors 2 * taps[0] of the even columns and
// 2 * taps[1] of the odd ones are left for `ExpandDown` to apply.
template <int N, int wanted = (1 << N) - 1>
INLINE void expand_across(const float* taps, float* in, int count, float* out) {
    const float middle = taps[2] / taps[0];
    EACH_OF(i, wanted)
        in[i * PLAIN_ROW - 1] = in[i * PLAIN_ROW], in[i * PLAIN_ROW + count] = in[i * PLAIN_ROW + count - 1];
    for (ptrdiff_t x = 0; x < count; x += LANES)
        EACH_OF(i, wanted) {
            const float* p = in + i * PLAIN_ROW + x;
            const Floats left = load_near<-1>(p), centre = load(p), right = load_near<1>(p);
            float* const to = out + 2 * x * N + i * LANES;
            store_interleaved(to, to + N * LANES, left + right + centre * middle, centre + right);
        }
}

// The factors that `expand_across` has left out.
INLINE Floats expansion_across(const float* taps) {
    return (lane_numbers() & 1) != 0 ? all(2 * taps[1]) : all(2 * taps[0]);
}

// Gives an even or odd row of the expansion, from a ring of `rows` rows that were expanded across.
template <bool odd>
struct ExpandDown {
    const float *above, *centre, *below;
    Floats outer, inner;

    ExpandDown(const float* taps, int y, int coarse_height, const float* ring, size_t apart, int rows = 3) {
        const auto row = [&](int i) { return ring + bound(i, 0, coarse_height - 1) % rows * apart; };
        above = row(y / 2 - 1), centre = row(y / 2), below = row(y / 2 + 1);
        const Floats across = expansion_across(taps);
        outer = across * (2 * taps[0]), inner = across * (2 * taps[odd ? 1 : 2]);
    }

    // Returns `from` minus the expansion, in one multiply-add for each weight.
    INLINE Floats subtract(Floats from, ptrdiff_t at) const {
        if (odd) return from - (load(centre + at) + load(below + at)) * inner;
        return from - (load(above + at) + load(below + at)) * outer - load(centre + at) * inner;
    }

    INLINE Floats operator()(ptrdiff_t at) const {
        if (odd) return (load(centre + at) + load(below + at)) * inner;
        return (load(above + at) + load(below + at)) * outer + load(centre + at) * inner;
    }
};

}  // namespace
}  // namespace cvvdp
