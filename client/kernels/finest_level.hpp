// Makes one side's rows of level 0 from its frames, by way of decoding, the display model and the temporal filters.
#pragma once

#include "decoding.hpp"
#include "display.hpp"
#include "temporal.hpp"

namespace cvvdp {
namespace {

// The light that the display emits for a tile of one side's frame.
class Light {
public:
    Light(const Plan& plan, const Side& side, const Tile& tile, Arena& arena)
        : tile(tile), decoder(*side.decoding, side.planes, tile.columns, arena), screen(plan, *side.decoding) {}

    // Writes the tile's row y as three plain rows of DKL.
    void row(int y, float* dkl, Prefetcher& ahead) {
        decoder.row(tile.rows.first + y, dkl);
        screen.emit(dkl, tile.columns.size(), ahead);
    }

private:
    const Tile& tile;
    Decoder decoder;
    const Display screen;
};

// The history of `height` rows of DKL, or of its achromatic axis alone, and their temporal channels.
//
// A pixel reads its history only on every other frame (see `Temporal`). The left and right halves of a row take turns,
// so that every frame causes the same memory traffic, and each half has its own ring of frames. Only one half has sums
// waiting at a time, so they share the room for the transient sums. One row of history is therefore laid out as
// [left ring][right ring][transient sums].
template <int axes, bool is_packed = true>
class FilteredRows {
public:
    FilteredRows(const Plan& plan, int64_t position, int height, int width, float* memory, Arena& arena)
        : memory(memory), height(height), width(width), half(half_width(width)), reads(position % 2),
          ring(ring_size(plan, half)), stride(size(plan, 1, width)), is_first(position == plan.first_position),
          temporal(plan, position, half, arena), spare(is_first ? arena.rows(axes) : nullptr) {}

    static size_t size(const Plan& plan, int height, int width) {
        return plan.filter_length > 1 ? height * (2 * ring_size(plan, half_width(width)) + half_width(width)) : 0;
    }

    // Stores row y of a frame that is not scored.
    void remember(int y, const float* dkl, int repeats) {
        EACH(part, 2) temporal.remember(dkl + part * half, history(y, part), repeats);
    }

    // Filters row y into four channels. Call it once for each row, as it advances the row's history.
    void filter(int y, const float* dkl, float* out, Prefetcher& ahead, int lines = Prefetcher::LINES) {
        const auto to = [&](int part) { return out + temporal.place(part * half); };
        if (!stride) {  // An image has no history.
            EACH(part, 2) temporal.filter_image(dkl + part * half, to(part));
            return;
        }
        const int waits = 1 - reads;
        if (is_first) temporal.prepare(history(y, waits), spare, to(waits));
        temporal.complete(dkl + waits * half, history(y, waits), to(waits));
        temporal.filter(dkl + reads * half, history(y, reads), to(reads), history(y + 1, waits));
        ahead.aim(history(y + 1, reads).ring, ring * sizeof(float), width, lines);
    }

private:
    float* const memory;
    const int height, width;
    const int half;             // pixels in half a row
    const int reads;            // the half that reads its history in this frame
    const size_t ring, stride;  // floats in one ring, and in one row of history
    const bool is_first;        // No sums wait for the first frame that is scored.
    const Temporal<axes, is_packed> temporal;
    float* const spare;

    History history(int y, int part) const {
        float* const row = memory + least(y, height - 1) * stride;
        return {row + part * ring, row + 2 * ring};
    }

    static size_t ring_size(const Plan& plan, int width) { return size_t(plan.filter_length - 1) * axes * width; }
    static int half_width(int width) { return round_up((width + 1) / 2); }
};

class FinestLevel {
public:
    FinestLevel(const Plan& plan, const Side& side, int64_t position, const Tile& tile, Arena& arena)
        : rows(plan, position, tile.rows.size(), tile.columns.size(), side.history, arena),
          light(plan, side, tile, arena), dkl(arena.rows(AXES)) {}

    static size_t history_size(const Plan& plan, const Tile& tile) {
        return FilteredRows<AXES>::size(plan, tile.rows.size(), tile.columns.size());
    }

    void remember(int y, int repeats) {
        Prefetcher idle;
        light.row(y, dkl, idle);
        rows.remember(y, dkl, repeats);
    }

    // Writes the tile's row y as a packed row. Call it once for each row.
    void row(int y, float* out, Prefetcher& ahead) {
        light.row(y, dkl, ahead);
        rows.filter(y, dkl, out, ahead);
    }

private:
    FilteredRows<AXES> rows;
    Light light;
    float* const dkl;
};

}  // namespace
}  // namespace cvvdp
