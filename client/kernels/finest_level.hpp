// Makes one side's rows of level 0 from its frames, by way of decoding, the display model and the temporal filters.
#pragma once

#include "decoding.hpp"
#include "display.hpp"
#include "temporal.hpp"

namespace cvvdp {
namespace {

// A pixel reads its history only on every other frame (see `Temporal`). The left and right halves of a row take turns,
// so that every frame causes the same memory traffic, and each half has its own ring of frames. Only one half has sums
// waiting at a time, so they share the room for the transient sums. One row of history is therefore laid out as
// [left ring][right ring][transient sums].
class FinestLevel {
public:
    FinestLevel(const Plan& plan, const Side& side, int64_t position, const Tile& tile, Arena& arena)
        : side(side), tile(tile), half(half_width(tile)), reads(position % 2), ring(ring_size(plan, half)),
          stride(row_size(plan, tile)), is_first(position == plan.first_position),
          temporal(plan, position, half, arena), decoder(*side.decoding, side.planes, tile.columns, arena),
          screen(plan, *side.decoding), dkl(arena.rows(AXES)), spare(is_first ? arena.rows(AXES) : nullptr) {}

    static size_t row_size(const Plan& plan, const Tile& tile) {
        return plan.filter_length > 1 ? 2 * ring_size(plan, half_width(tile)) + half_width(tile) : 0;
    }

    // Decodes the tile's row y, and leaves the light that the display emits for it in `dkl`.
    void display(int y, Prefetcher& ahead) {
        decoder.row(tile.rows.first + y, dkl);
        screen.emit(dkl, tile.columns.size(), ahead);
    }

    // Stores that light in the history of row y, for a frame that is not scored.
    void remember(int y, int repeats) { EACH(part, 2) temporal.remember(dkl + part * half, history(y, part), repeats); }

    // Filters that light into a packed row. Call it once for each row, as it advances the row's history.
    void temporal_channels(int y, float* out, Prefetcher& ahead) {
        if (!stride) {  // An image has no history.
            EACH(part, 2) temporal.filter_image(dkl + part * half, out + part * half * CHANNELS);
            return;
        }
        const int waits = 1 - reads;
        if (is_first) temporal.prepare(history(y, waits), spare, out + waits * half * CHANNELS);
        temporal.complete(dkl + waits * half, history(y, waits), out + waits * half * CHANNELS);
        temporal.filter(dkl + reads * half, history(y, reads), out + reads * half * CHANNELS, history(y + 1, waits));
        ahead.aim(history(y + 1, reads).ring, ring * sizeof(float), tile.columns.size());
    }

private:
    const Side& side;
    const Tile& tile;
    const int half;             // pixels in half a row
    const int reads;            // the half that reads its history in this frame
    const size_t ring, stride;  // floats in one ring, and in one row of history
    const bool is_first;        // No sums wait for the first frame that is scored.
    const Temporal temporal;
    Decoder decoder;
    const Display screen;
    float *const dkl, *const spare;

    History history(int y, int part) const {
        float* const row = side.history + least(y, tile.rows.size() - 1) * stride;
        return {row + part * ring, row + 2 * ring};
    }

    static size_t ring_size(const Plan& plan, int width) { return size_t(plan.filter_length - 1) * AXES * width; }
    static int half_width(const Tile& tile) { return round_up((tile.columns.size() + 1) / 2); }
};

}  // namespace
}  // namespace cvvdp
