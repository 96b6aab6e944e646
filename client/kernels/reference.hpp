// All that a comparison needs of the reference: its contrast C, and the sensitivity S at its luminance. The first test
// has them computed as it goes, and any others read what that leaves behind.
#pragma once

#include "contrast.hpp"
#include "sensitivity.hpp"

namespace cvvdp {
namespace {

template <typename Decomposed>
class Reference {
public:
    Decomposed& side;

    // It keeps its last `rows` rows, which may be none.
    Reference(const Area& area, Decomposed& side, int rows, Arena& arena)
        : side(side), area(area), rows(rows), ring(arena.rows(rows * 2 * CHANNELS)) {}

    // Calls `use(x, C, S)` for each vector of row y. If it `computes`, `side` must have reached that row.
    template <bool odd, bool computes, typename Use>
    INLINE void along(int y, Use use) const {
        const ptrdiff_t begin = area.needed.first, end = area.needed.end;
        float* const kept = rows ? ring + y % rows * 2 * PACKED_ROW : nullptr;
        if constexpr (!computes) {
            for (ptrdiff_t x = begin; x < end; x += LANES)
                use(x, load_packed(kept, x), load_packed(kept + PACKED_ROW, x));
            return;
        }
        const ContrastRow<odd> contrast = side.template contrast<odd>(y);
        Sensitivity sensitivity(area.plan, area.band.index);
        float* const position = area.work + PACKED_ROW;
        // The logarithms of L get a loop of their own, because the main loop would have to wait for each one.
        for (ptrdiff_t x = begin; x < end; x += 3 * LANES) {
            Pack<3> luminance;
            EACH(i, 3) luminance[i] = contrast.luminance(x + i * LANES);
            store_pack(position + x, LANES, sensitivity.position(luminance));
        }
        for (ptrdiff_t x = begin; x < end; x += LANES) {
            const Channels gain = sensitivity.at(load(position + x)), own = contrast(x);
            use(x, own, gain);
            if (kept) store_packed<compared>(kept, x, own), store_packed<compared>(kept + PACKED_ROW, x, gain);
        }
    }

private:
    static constexpr int compared = Decomposed::compared;
    const Area& area;
    const int rows;
    float* const ring;  // two packed rows for each: C, then S
};

}  // namespace
}  // namespace cvvdp
