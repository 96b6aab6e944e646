// Reduce and expand, on rows. See `stages/pyramid.py`.
#pragma once

#include "vector.hpp"

namespace cvvdp {
namespace {

// Five rows of `width` to one of half that. `line` is a row to work in.
INLINE void reduce_row(const float* k, const float* const (&in)[5], int width, bool odd_level, float* line, float* out) {
    const float k0 = k[0], k1 = k[1], k2 = k[2];
    for (int x = 0; x < width; x += LANES)
        store(line + x, (load(in[0] + x) + load(in[4] + x)) * k0 + (load(in[1] + x) + load(in[3] + x)) * k1 + load(in[2] + x) * k2);
    line[-1] = line[0];
    line[-2] = line[1];
    // The last column's edge term follows the parity of the level's height, as in the published metric.
    const float edge = odd_level ? line[width - 1] * (k1 / k0) + line[width - 2] : line[width - 1];
    line[width] = width % 2 ? 0 : edge;
    line[width + 1] = edge;
    const auto blurred = [=](const float* p) {
        return (load(p - 2) + load(p + 2)) * k0 + (load(p - 1) + load(p + 1)) * k1 + load(p) * k2;
    };
    for (int x = 0; 2 * x < width; x += LANES) store(out + x, evens(blurred(line + 2 * x), blurred(line + 2 * x + LANES)));
}

INLINE void expand_across(const float* k, float* in, int count, float* out) {
    const float outer = 2 * k[0], half = 2 * k[1], middle = 2 * k[2];
    in[-1] = in[0];
    in[count] = in[count - 1];
    for (int x = 0; x < count; x += LANES) {
        const V left = load(in + x - 1), centre = load(in + x), right = load(in + x + 1);
        store_interleaved(out + 2 * x, (left + right) * outer + centre * middle, (centre + right) * half);
    }
}

// Row y of an expansion, from a ring of three rows that were expanded across.
struct ExpandDown {
    const float *a, *b, *centre;
    float sides, middle;

    ExpandDown(const float* k, int y, int coarse_height, const float* ring, size_t apart) {
        const auto row = [&](int i) { return ring + bound(i, 0, coarse_height - 1) % 3 * apart; };
        centre = row(y / 2);
        a = y % 2 ? centre : row(y / 2 - 1);
        b = row(y / 2 + 1);
        sides = y % 2 ? 2 * k[1] : 2 * k[0];
        middle = y % 2 ? 0 : 2 * k[2];
    }

    INLINE V operator()(ptrdiff_t at) const { return (load(a + at) + load(b + at)) * sides + load(centre + at) * middle; }
};

}  // namespace
}  // namespace cvvdp
