// Reduce and expand, on rows. See `stages/pyramid.py`.
#pragma once

#include "memory.hpp"

namespace cvvdp {
namespace {

constexpr int ODD = ROW / 2 / WIDEST * WIDEST;  // a line holds its even samples, and from here its odd ones

// Five packed rows into plain `lines`, without the outer weight.
INLINE void reduce_down(const float* k, const float* const (&in)[5], int width, float* lines) {
    const float inner = k[1] / k[0], middle = k[2] / k[0];
    const auto down = [&](ptrdiff_t at) INLINED {
        return load(in[0] + at) + load(in[4] + at) + (load(in[1] + at) + load(in[3] + at)) * inner +
               load(in[2] + at) * middle;
    };
    for (ptrdiff_t x = 0; 2 * x < width; x += LANES)
        EACH(c, CHANNELS) {
            float* even = lines + c * ROW + x;
            const ptrdiff_t at = 2 * x * CHANNELS + c * LANES;
            store_apart(even, even + ODD, down(at), down(at + CHANNELS * LANES));
        }
}

// Those lines into plain rows of half their `width`.
INLINE void reduce_across(const float* k, float* lines, int width, bool odd_level, float* out) {
    EACH(c, CHANNELS) {
        const auto at = [&](int x) -> float& { return lines[c * ROW + (x & 1) * ODD + (x >> 1)]; };
        at(-1) = at(0);
        at(-2) = at(1);
        // The last column's edge term follows the parity of the level's height, as in the published metric.
        const float edge = odd_level ? at(width - 1) * (k[1] / k[0]) + at(width - 2) : at(width - 1);
        at(width) = width % 2 ? 0 : edge;
        at(width + 1) = edge;
    }
    const float outer = k[0] * k[0], inner = k[0] * k[1], middle = k[0] * k[2];
    for (ptrdiff_t x = 0; 2 * x < width; x += LANES)
        EACH(c, CHANNELS) {
            const float *even = lines + c * ROW + x, *odd = even + ODD;
            store(out + c * ROW + x, (load(even - 1) + load(even + 1)) * outer + (load(odd - 1) + load(odd)) * inner +
                                         load(even) * middle);
        }
}

// N plain rows into a packed one. One weight of the even columns and that of the odd ones are left to `ExpandDown`.
template <int N>
INLINE void expand_across(const float* k, float* in, int count, float* out) {
    const float middle = k[2] / k[0];
    EACH(i, N) in[i * ROW - 1] = in[i * ROW], in[i * ROW + count] = in[i * ROW + count - 1];
    for (ptrdiff_t x = 0; x < count; x += LANES)
        EACH(i, N) {
            const float* p = in + i * ROW + x;
            const V left = load(p - 1), centre = load(p), right = load(p + 1);
            float* const to = out + 2 * x * N + i * LANES;
            store_interleaved(to, to + N * LANES, left + right + centre * middle, centre + right);
        }
}

// An even or odd row of an expansion, from a ring of three rows that were expanded across.
template <bool odd>
struct ExpandDown {
    const float *above, *centre, *below;
    V outer, inner;

    ExpandDown(const float* k, int y, int coarse_height, const float* ring, size_t apart) {
        const auto row = [&](int i) { return ring + bound(i, 0, coarse_height - 1) % 3 * apart; };
        above = row(y / 2 - 1), centre = row(y / 2), below = row(y / 2 + 1);
        const V across = (lane_numbers() & 1) != 0 ? all(2 * k[1]) : all(2 * k[0]);
        outer = across * (2 * k[0]), inner = across * (2 * k[odd ? 1 : 2]);
    }

    // `from` less the expansion, which is one multiply-add for each weight.
    INLINE V subtract(V from, ptrdiff_t at) const {
        if (odd) return from - (load(centre + at) + load(below + at)) * inner;
        return from - (load(above + at) + load(below + at)) * outer - load(centre + at) * inner;
    }

    INLINE V operator()(ptrdiff_t at) const {
        if (odd) return (load(centre + at) + load(below + at)) * inner;
        return (load(above + at) + load(below + at)) * outer + load(centre + at) * inner;
    }
};

}  // namespace
}  // namespace cvvdp
