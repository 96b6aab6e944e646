// Reduce and expand, on rows. See `stages/pyramid.py`.
#pragma once

#include "vector.hpp"

namespace cvvdp {
namespace {

// N planes, from five rows of `width` to one of half that. `lines` are N rows to work in.
template <int N>
INLINE void reduce_rows(const float* k, const float* const (&in)[5], int width, bool odd_level, float* lines, float* out) {
    const float k0 = k[0], k1 = k[1], k2 = k[2];
    const auto weigh = [=](V a, V b, V c, V d, V e) { return (a + e) * k0 + (b + d) * k1 + c * k2; };
    constexpr int ODD = ROW / 2 / WIDEST * WIDEST;  // a line holds its even samples, and from here its odd ones
    const auto down = [&](ptrdiff_t at) { return weigh(load(in[0] + at), load(in[1] + at), load(in[2] + at), load(in[3] + at), load(in[4] + at)); };
    for (ptrdiff_t x = 0; 2 * x < width; x += LANES)
        EACH(i, N) {
            float* even = lines + i * ROW + x;
            store_apart(even, even + ODD, down(i * ROW + 2 * x), down(i * ROW + 2 * x + LANES));
        }
    EACH(i, N) {
        const auto at = [&](int x) -> float& { return lines[i * ROW + (x & 1) * ODD + (x >> 1)]; };
        at(-1) = at(0);
        at(-2) = at(1);
        // The last column's edge term follows the parity of the level's height, as in the published metric.
        const float edge = odd_level ? at(width - 1) * (k1 / k0) + at(width - 2) : at(width - 1);
        at(width) = width % 2 ? 0 : edge;
        at(width + 1) = edge;
    }
    for (ptrdiff_t x = 0; 2 * x < width; x += LANES)
        EACH(i, N) {
            const float *even = lines + i * ROW + x, *odd = even + ODD;
            store(out + i * ROW + x, weigh(load(even - 1), load(odd - 1), load(even), load(odd), load(even + 1)));
        }
}

template <int N>
INLINE void expand_across(const float* k, float* in, int count, float* out) {
    const float outer = 2 * k[0], half = 2 * k[1], middle = 2 * k[2];
    EACH(i, N) in[i * ROW - 1] = in[i * ROW], in[i * ROW + count] = in[i * ROW + count - 1];
    for (int x = 0; x < count; x += LANES)
        EACH(i, N) {
            const float* p = in + i * ROW + x;
            const V left = load(p - 1), centre = load(p), right = load(p + 1);
            store_interleaved(out + i * ROW + 2 * x, (left + right) * outer + centre * middle, (centre + right) * half);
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
        outer = all(2 * k[0]), inner = all(2 * k[odd ? 1 : 2]);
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
