// One side of the comparison, from its level of the pyramid to its contrast. See `cvvdp_core/steps/contrast.py`.
#pragma once

#include "area.hpp"
#include "finest_level.hpp"
#include "pyramid.hpp"

namespace cvvdp {
namespace {

// Contrast is C = (level - expanded next level) / L, where L is the expanded Y-sustained channel: the luminance to
// which the eye has adapted. This gives it along one even or odd row, in CONTRAST_UNIT.
template <bool odd>
struct ContrastRow {
    const ExpandDown<odd> expansion;
    const float* const level;
    const Floats floor, limit;

    INLINE ContrastRow(const Plan& plan, const ExpandDown<odd>& expansion, const float* level)
        : expansion(expansion), level(level), floor(all(plan.luminance_floor)),
          limit(all(plan.contrast_limit / CONTRAST_UNIT)) {}

    INLINE Floats luminance(ptrdiff_t x) const { return expansion(x * CHANNELS); }

    INLINE Channels operator()(ptrdiff_t x) const {
        const Floats adapted = luminance(x);
        Channels laplacian = load_packed(level, x);
        EACH(c, CHANNELS)
            laplacian[c] = c ? expansion.subtract(laplacian[c], x * CHANNELS + c * LANES) : laplacian[c] - adapted;
        return min(laplacian * (1 / CONTRAST_UNIT / max(adapted, floor)), limit);
    }
};

// Stores four plain rows as row j of the next level, without margins.
INLINE void store_coarser(const Area& area, const Side& side, int j, const float* rows) {
    constexpr int cached_pixels = 1 << 19;  // In a larger band, the next level is written past the cache.
    if (!area.is_kept(2 * j)) return;
    const Band& band = area.band;
    const bool streams = band.height * band.width > cached_pixels;
    float* out = side.coarser;
    out += level_offset((band.width + 1) / 2, area.tile.rows.first / 2 + j, area.tile.kept_columns.first / 2);
    for (ptrdiff_t x = area.kept.first / 2, end = (area.kept.end + 1) / 2; x < end; x += LANES) {
        const Channels values = load_pack<CHANNELS>(rows + x, PLAIN_ROW);
        if (streams) EACH(c, CHANNELS) stream(out + c * LANES, values[c]);
        else store_pack(out, LANES, values);
        out += CHANNELS * LANES;
    }
}

// Makes one side's rows of this level and of the next, as far ahead as the contrast needs them.
class Decomposition {
public:
    static constexpr int compared = EVERY;
    static constexpr bool has_upper = false;

    // `finest` is null except in band 0.
    Decomposition(const Area& area, const Side& side, FinestLevel* finest, Arena& arena)
        : area(area), side(side), finest(finest), gaussian(arena.rows(finest ? 5 * CHANNELS : 0)),
          expanded(arena.rows(3 * CHANNELS)) {}

    // Catches up with the rows that the contrast of row y reads, and aims `prefetcher` at the next.
    void reach(int y, Prefetcher& prefetcher) {
        const size_t row_bytes = sizeof(float) * CHANNELS * area.width;
        for (; gaussian_y < least(y + 5, area.height); ++gaussian_y) {
            const int row = gaussian_y;
            if (finest) finest->row(row, finest_at(row), prefetcher);
            else prefetcher.aim(gaussian_at(least(row + 1, area.height - 1)), row_bytes, area.width);
            area.trace(traced(), row, [&](ptrdiff_t x) { return load_packed(gaussian_at(row), x); });
        }
        for (; coarse_y < least(y / 2 + 2, (area.height + 1) / 2); ++coarse_y) pyramid(coarse_y);
        if (y % 2) trace_contrast<true>(y);
        else trace_contrast<false>(y);
    }

    template <bool odd>
    INLINE ContrastRow<odd> contrast(int y) const {
        return {area.plan, {area.plan.pyramid, y, (area.height + 1) / 2, expanded, PACKED_ROW}, gaussian_at(y)};
    }

private:
    const Area& area;
    const Side& side;
    FinestLevel* const finest;
    float *const gaussian, *const expanded;  // rings of recent rows: level 0, and the next level expanded across
    int gaussian_y = 0, coarse_y = 0;        // the next row of each

    float* finest_at(int y) const { return gaussian + y % 5 * PACKED_ROW; }

    const float* gaussian_at(int y) const {
        if (finest) return finest_at(y);
        return side.level + level_offset(area.band.width, area.tile.rows.first + y, area.tile.columns.first);
    }

    int traced() const { return &side == &area.band.reference ? CHANNELS : 0; }

    template <bool odd>
    void trace_contrast(int y) const {
        area.trace(2 * CHANNELS + traced(), y, [&](ptrdiff_t x) { return contrast<odd>(y)(x) * CONTRAST_UNIT; });
    }

    // Reduces five rows to row j of the next level, stores it for the next band, and expands it across for this one.
    NOINLINE void pyramid(int j) {
        const float *in[5], *const taps = area.plan.pyramid;
        EACH(k, 5) in[k] = gaussian_at(mirrored(2 * j + k - 2, area.height));
        float* const coarse = area.work + PACKED_ROW;
        reduce_down<CHANNELS, true>(taps, in, area.width, area.work, [] {});
        reduce_across<CHANNELS>(taps, area.work, area.width, area.band.height % 2, coarse);
        expand_across<CHANNELS>(taps, coarse, (area.width + 1) / 2, expanded + j % 3 * PACKED_ROW);
        store_coarser(area, side, j, coarse);
    }
};

}  // namespace
}  // namespace cvvdp
