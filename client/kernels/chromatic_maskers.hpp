// Where the fast mode compares only the achromatic channels, the chromatic ones would still have masked them.
#pragma once

#include "area.hpp"
#include "details.hpp"
#include "masking.hpp"

namespace cvvdp {
namespace {

// Bounds their maskers by the reference's contrast. After the blur down, the rows of a cell share the largest value.
class ChromaticMaskers {
public:
    ChromaticMaskers(const Area& area, Arena& arena)
        : area(area), contrasts(arena.rows(ROWS * 2)), raised(arena.rows(KEPT * 2)) {}

    // Two plain rows, for the caller to fill with the bounds on |R| in row y.
    float* input(int y) const { return contrasts + y % ROWS * 2 * PLAIN_ROW; }

    // The maskers of row y, raised to their powers, as two plain rows.
    float* at(int y) const { return raised + y / CELL % KEPT * 2 * PLAIN_ROW; }

    // Makes the maskers that the inputs above row `end` complete.
    void complete(int end) {
        for (; next < area.height && (next + CELL + BLUR_RADIUS <= end || end >= area.height); next += CELL)
            if (area.is_kept(next)) blur_and_raise(next);
    }

private:
    static_assert(CELL == BLUR_BATCH);
    static constexpr int ROWS = BLUR_ROWS + CELL;
    static constexpr int KEPT = 4;  // rows of cells, as masking lags behind by up to three
    const Area& area;
    float *const contrasts, *const raised;
    int next = 0;

    NOINLINE void blur_and_raise(int y) {
        const Plan& plan = area.plan;
        const float* in[BLUR_ROWS];
        EACH(k, BLUR_ROWS) in[k] = input(reflected(y + k - BLUR_RADIUS, area.height));
        const BlurTaps taps = spread<BLUR_RADIUS + 1>(plan.blur), gained = taps * plan.mask_gain;
        Prefetchers idle;
        for (int c = 0; c < 2; ++c) {
            const int row = c * PLAIN_ROW;
            blur_down(gained, in, {row + area.needed.first, row + area.needed.end}, all(plan.epsilon / CONTRAST_UNIT),
                      [to = area.work](ptrdiff_t x, const Rows& rows) INLINED { store(to + x, largest(rows)); });
            blur_across(taps, area.work + row, area.width, area.kept, at(y) + row, idle);
            raise_row(plan.mask_q[1 + c], at(y) + row + area.kept.first, area.kept.size(), idle);
        }
    }
};

}  // namespace
}  // namespace cvvdp
