// What the steps of one tile share: its geometry, and room for temporary rows.
#pragma once

#include "memory.hpp"

namespace cvvdp {
namespace {

// Rows and columns count from the corner of the tile, margins included.
struct Area {
    const Plan& plan;
    const Band& band;
    const Tile& tile;
    const int height, width;
    const Range kept;    // the columns that are not margin
    const Range needed;  // those, and the columns that the masker's blur reads beside them
    float* const work;   // eight plain rows, for any step

    Area(const Plan& plan, const Band& band, const Tile& tile, Arena& arena)
        : plan(plan), band(band), tile(tile), height(tile.rows.size()), width(tile.columns.size()),
          kept{tile.kept_columns.first - tile.columns.first, tile.kept_columns.end - tile.columns.first},
          needed{most(kept.first - round_up(BLUR_RADIUS), 0), least(kept.end + BLUR_RADIUS, width)},
          work(arena.rows(2 * CHANNELS)) {}

    bool is_kept(int y) const { return tile.kept_rows.contains(y + tile.rows.first); }

    // Adds up the lanes of row y's sums, which are in shares of the limit on D, and stores them among the energies.
    template <int channels>
    INLINE void store_energy(float* energies, int y, const Channels& sums) const {
        float* const energy = energies + (size_t(tile.column) * band.height + tile.rows.first + y) * CHANNELS;
        EACH_OF(c, channels) {
            float total = 0;
            EACH(i, LANES) total += sums[c][i];
            energy[c] = total * plan.mask_limit * plan.mask_limit;
        }
    }

    // Copies `count` plain rows, without margins, into a picture [height][plane_count][width], from plane `first` on.
    void copy_kept(float* picture, int plane_count, int first, int count, int y, const float* rows) const {
        for (int i = 0; picture && is_kept(y) && i < count; ++i) {
            float* out = picture + (size_t(y + tile.rows.first) * plane_count + first + i) * band.width;
            copy(out + tile.kept_columns.first, rows + i * PLAIN_ROW + kept.first, kept.size());
        }
    }

    // Adds row y of four channels to the trace, if there is one. `at(x)` gives them.
    template <typename At>
    void trace(int first_plane, int y, At at) const {
        if (!band.trace) return;
        float* const rows = work + PACKED_ROW;
        for (ptrdiff_t x = kept.first; x < kept.end; x += LANES) store_pack(rows + x, PLAIN_ROW, at(x));
        copy_kept(band.trace, TRACED, first_plane, CHANNELS, y, rows);
    }
};

}  // namespace
}  // namespace cvvdp
