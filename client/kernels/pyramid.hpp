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
    for (int x = 0; x < width; x += LANES)
        EACH(i, N) {
            const ptrdiff_t at = ptrdiff_t(x) + i * ROW;
            store(lines + at, weigh(load(in[0] + at), load(in[1] + at), load(in[2] + at), load(in[3] + at), load(in[4] + at)));
        }
    EACH(i, N) {
        float* line = lines + i * ROW;
        line[-1] = line[0];
        line[-2] = line[1];
        // The last column's edge term follows the parity of the level's height, as in the published metric.
        const float edge = odd_level ? line[width - 1] * (k1 / k0) + line[width - 2] : line[width - 1];
        line[width] = width % 2 ? 0 : edge;
        line[width + 1] = edge;
    }
    const auto across = [=](const float* p) { return weigh(load(p - 2), load(p - 1), load(p), load(p + 1), load(p + 2)); };
    for (int x = 0; 2 * x < width; x += LANES)
        EACH(i, N) store(out + i * ROW + x, evens(across(lines + i * ROW + 2 * x), across(lines + i * ROW + 2 * x + LANES)));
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
