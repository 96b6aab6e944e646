// One side of band 0 in the fast mode, in the place of `Decomposition`. The temporal filters and the pyramid are both
// linear, so the light is reduced first, and level 1 is filtered at a quarter of the size. Level 0 is then filtered
// only for the channels that are compared in band 0. See "The fast mode" in docs/metric.md.
#pragma once

#include "contrast.hpp"
#include "details.hpp"

namespace cvvdp {
namespace {

// Where the parts of a side's history start. Level 1 comes first, then level 0, and then the details.
template <Effort effort>
struct FastHistory {
    static constexpr int fine_axes = effort == ALL_CHANNELS ? AXES : 1;
    size_t fine, details;

    FastHistory(const Plan& plan, const Tile& tile) {
        const int height = tile.rows.size(), width = tile.columns.size();
        fine = FilteredRows<AXES>::size(plan, (height + 1) / 2, (width + 1) / 2);
        details = fine + (effort == NO_CHANNELS ? 0 : FilteredRows<fine_axes>::size(plan, height, width));
    }
};

template <Effort effort>
class ReducedFirst {
public:
    static constexpr int compared = effort == ALL_CHANNELS ? EVERY : effort == NO_CHANNELS ? 0 : ACHROMATIC;
    static constexpr bool has_upper = true;

    ReducedFirst(const Area& area, const Side& side, Arena& arena)
        : area(area), side(side), light(area.plan, side, area.tile, arena),
          coarse(area.plan, area.band.position, (area.height + 1) / 2, (area.width + 1) / 2, side.history, arena),
          fine(area.plan, area.band.position, area.height, area.width,
               side.history + History(area.plan, area.tile).fine, arena),
          dkl(arena.rows(LIGHT_ROWS * AXES)), level(arena.rows(CHANNELS)), expanded(arena.rows(RING * CHANNELS)),
          expanded_light(arena.rows(RING * AXES)) {}

    // Catches up with the light and with the rows of level 1 that the detail of row y reads.
    void advance(int y) {
        for (; coarse_y < least(y / 2 + 2, (area.height + 1) / 2); ++coarse_y) {
            for (; light_y < least(2 * coarse_y + 3, area.height); ++light_y)
                light.row(light_y, light_at(light_y), ahead);
            pyramid(coarse_y);
        }
    }

    // Makes row y of level 0, and aims `prefetcher` at the next. A warm-up only stores it.
    void reach(int y, Prefetcher& prefetcher) {
        advance(y);
        if (area.band.repeats) fine.remember(y, light_at(y), area.band.repeats);
        else fine.filter(y, light_at(y), level, prefetcher, LINES);
    }

    template <bool odd>
    INLINE ContrastRow<odd> contrast(int y) const {
        return {area.plan, {area.plan.pyramid, y, (area.height + 1) / 2, expanded, PACKED_ROW, RING}, level};
    }

    // For `Bounds`: three plain rows of this frame's light; and row j of level 1 and of that light, expanded across.
    float* light_at(int y) const { return dkl + y % LIGHT_ROWS * AXES * PLAIN_ROW; }
    float* expanded_at(int j) const { return expanded + j % RING * PACKED_ROW; }
    float* expanded_light_at(int j) const { return expanded_light + j % RING * AXES * PLAIN_ROW; }
    float* details() const { return side.history + History(area.plan, area.tile).details; }

private:
    using History = FastHistory<effort>;
    // `Bounds` takes a cell's rows at once.
    static constexpr int LIGHT_ROWS = effort == ALL_CHANNELS ? 5 : CELL + 3, RING = effort == ALL_CHANNELS ? 3 : 4;
    // What the comparison's loops prefetch: none is the display's, and half the channels take fewer turns.
    static constexpr int LINES = Prefetcher::LINES - (effort == ALL_CHANNELS ? 1 : 3);
    static constexpr int EXPANDED = compared | SUSTAINED, BOUNDED_AXES = EVERY & ~compared & 0b111;

    const Area& area;
    const Side& side;
    Light light;
    FilteredRows<AXES, false> coarse;
    FilteredRows<History::fine_axes> fine;
    Prefetcher ahead;
    float *const dkl, *const level, *const expanded, *const expanded_light;
    int light_y = 0, coarse_y = 0;  // the next row of each

    // Reduces five rows of light, and filters them into row j of level 1.
    NOINLINE void pyramid(int j) {
        const float *in[5], *const taps = area.plan.pyramid;
        EACH(k, 5) in[k] = light_at(mirrored(2 * j + k - 2, area.height));
        float *const reduced = area.work + PACKED_ROW, *const filtered = area.work;
        const int width = (area.width + 1) / 2;
        reduce_light(taps, in, area.width, area.band.height % 2, area.work, reduced, ahead);
        expand_across<AXES, BOUNDED_AXES>(taps, reduced, width, expanded_light_at(j));
        if (area.band.repeats) return coarse.remember(j, reduced, area.band.repeats);
        coarse.filter(j, reduced, filtered, ahead, 1);  // Few loops run before the next row; each fetches all it can.
        expand_across<CHANNELS, EXPANDED>(taps, filtered, width, expanded_at(j));
        store_coarser(area, side, j, filtered);
    }
};

}  // namespace
}  // namespace cvvdp
