// One reference and its tests: cuts their bands into tiles, owns their memory, and turns each frame into tasks.
#pragma once

#include <deque>

#include "buffer.hpp"
#include "workers.hpp"

namespace cvvdp {

inline int halved(int size, int times) { return (size + (1 << times) - 1) >> times; }

// A frame of one side. The reference's number is 0, and the tests count from 1.
struct Picture {
    int number;
    Side side;  // with only its decoding and planes
};

// The pictures of one moment, the reference's first.
struct Moment {
    std::vector<Picture> pictures;
    int64_t position;
};

// Where a frame's results go.
struct Results {
    double* energy;              // [test in the frame][`energy_count`][CHANNELS]
    std::vector<float*> heats;   // for each test in the frame, [height][width]; or none
    std::vector<float*> traces;  // for each band, see `Band::trace`; or none
};

// A frame has an energy for each band. The fast mode adds the upper energy of band 0, after the base band's.
inline int energy_count(const Plan& plan) { return plan.bands + (plan.effort == EXACT ? 1 : 2); }

class Clip {
public:
    using Task = Workers::Task;

    Clip(Workers& workers, const InstructionSet& kernels, const Plan& plan, int sides, int tile_height, int tile_width)
        : workers(workers), kernels(kernels), plan(plan), sides(sides) {
        for (int band = 0; band < plan.bands; ++band) tiles.push_back(cut(band, tile_height, tile_width));
        for (const Tile& tile : tiles[0])
            for (int side = 0; side < sides; ++side) history.emplace_back(kernels.history_size(plan, tile, !side));
        latest.resize(tiles[0].size());
    }

    // Each of these appends its tasks to `added`. The frames and the results must live until those are done.
    void remember(const Moment& moment, int repeats, std::vector<Task>& added) {
        for_each_finest_tile(added, [this, moment, repeats](int index) {
            Band band = {0, plan.height, plan.width, moment.position, repeats};
            for (const Picture& picture : moment.pictures)
                (picture.number ? band.tests[band.test_count++] : band.reference) = with_history(picture, index);
            run_kernel(band, index);
        });
    }

    // A band with several tiles is shared out. One task then does all the rest.
    void score(const Moment& moment, const Results& results, std::vector<Task>& added) {
        Workspace& work = free_workspace(!results.heats.empty());
        const auto frame = std::make_shared<Frame>(Frame{moment, results, work});
        for_each_finest_tile(added, [this, frame](int index) { score_tile(*frame, 0, index); });
        int band = 1;
        std::vector<Task> before = added;
        for (; band < plan.bands && tiles[band].size() > 1; ++band) {
            for (int index = 0; index < int(tiles[band].size()); ++index)
                added.push_back(workers.add([this, frame, band, index] { score_tile(*frame, band, index); }, before));
            before.assign(added.end() - tiles[band].size(), added.end());
        }
        added.push_back(workers.add([this, frame, band] { finish(*frame, band); }, before));
        work.user = added.back();
    }

private:
    // What a frame needs while it is in flight, by side and band.
    struct Workspace {
        struct Part {
            Buffer level, energy, upper, heat;
        };
        std::vector<std::vector<Part>> parts;
        bool has_heat;
        Task user;  // the last task of the last frame that had it
    };

    struct Frame : Moment {
        const Results results;
        const Workspace& work;
    };

    Workers& workers;
    const InstructionSet& kernels;
    const Plan& plan;
    const int sides;
    std::vector<std::vector<Tile>> tiles;   // by band
    std::vector<Buffer> history;            // [tile of band 0][side]
    std::vector<std::vector<Task>> latest;  // for each of those tiles, the last task that uses its history
    std::deque<Workspace> workspaces;

    int height(int band) const { return halved(plan.height, band); }
    int width(int band) const { return halved(plan.width, band); }
    size_t energy_rows(int band) const { return size_t(tiles[band].back().column + 1) * height(band); }

    std::vector<Tile> cut(int band, int tile_height, int tile_width) const {
        const auto widened = [](Range span, int size, int margin) {
            return Range{std::max(span.first - margin, 0), std::min(span.end + margin, size)};
        };
        std::vector<Tile> parts;
        // The pyramid reaches 4 rows beyond the blur. The fast mode's bounds take whole cells of 4 rows.
        const int row_unit = band || plan.effort == EXACT ? 2 : 4;
        const int row_margin = (BLUR_RADIUS + row_unit - 1) / row_unit * row_unit + 4;
        for (const Range rows : split(height(band), tile_height, row_unit)) {
            int column = 0;
            // A tile must start on a whole vector in the next level too, where its position is halved.
            for (const Range columns : split(width(band), tile_width, 2 * WIDEST))
                parts.push_back({widened(rows, height(band), row_margin), widened(columns, width(band), MARGIN), rows,
                                 columns, column++});
        }
        return parts;
    }

    // Splits `size` into nearly equal parts that start on multiples of `unit`. Results do not depend on where the rows
    // are split, so the height of a tile may follow the number of threads.
    static std::vector<Range> split(int size, int largest, int unit) {
        const int count = (size + largest - 1) / largest, step = (size + count * unit - 1) / (count * unit) * unit;
        std::vector<Range> parts;
        for (int first = 0; first < size; first += step) parts.push_back({first, std::min(first + step, size)});
        return parts;
    }

    Workspace& free_workspace(bool has_heat) {
        for (Workspace& work : workspaces)
            if (work.user && work.has_heat == has_heat && workers.is_done(work.user)) {
                work.user = {};
                return work;
            }
        Workspace work = {std::vector<std::vector<Workspace::Part>>(sides), has_heat, {}};
        for (int side = 0; side < sides; ++side)
            for (int band = 0; band <= plan.bands; ++band) {
                Workspace::Part& part = work.parts[side].emplace_back();
                if (band) part.level = Buffer(size_t(height(band)) * CHANNELS * padded_width(width(band)));
                if (side && band < plan.bands) part.energy = Buffer(energy_rows(band) * CHANNELS);
                if (side && !band && plan.effort != EXACT) part.upper = Buffer(energy_rows(band) * CHANNELS);
                if (side && band && has_heat) part.heat = Buffer(size_t(height(band)) * width(band));
            }
        return workspaces.emplace_back(std::move(work));
    }

    // `job` uses a tile's history, so it follows that tile's earlier jobs.
    template <typename Job>
    void for_each_finest_tile(std::vector<Task>& added, Job job) {
        for (int index = 0; index < int(latest.size()); ++index) {
            added.push_back(workers.add([job, index] { job(index); }, latest[index]));
            latest[index] = {added.back()};
        }
    }

    // The kernel first says how much scratch it needs.
    void run_kernel(const Band& band, int index) const {
        const Tile& tile = tiles[band.index][index];
        kernels.score_tile(plan, band, tile, scratch(kernels.score_tile(plan, band, tile, nullptr)));
    }

    Side with_history(const Picture& picture, int index) const {
        Side side = picture.side;
        side.history = history[index * sides + picture.number].data();
        return side;
    }

    Band band_of(const Frame& frame, int number, int index) const {
        const Results& results = frame.results;
        Band band = {number, height(number), width(number), frame.position};
        band.trace = results.traces.empty() ? nullptr : results.traces[number];
        for (const Picture& picture : frame.pictures) {
            const auto& parts = frame.work.parts[picture.number];
            Side side = number ? Side() : with_history(picture, index);
            side.level = parts[number].level.data();
            side.coarser = number < plan.bands ? parts[number + 1].level.data() : nullptr;
            side.energy = parts[number].energy.data();
            side.upper = parts[number].upper.data();
            side.heat = parts[number].heat.data();
            if (!number && picture.number && !results.heats.empty()) side.heat = results.heats[band.test_count];
            (picture.number ? band.tests[band.test_count++] : band.reference) = side;
        }
        return band;
    }

    void score_tile(const Frame& frame, int number, int index) const {
        run_kernel(band_of(frame, number, index), index);
    }

    // Scores the bands from `first` on, and gathers the results. Rows are summed in order, whoever scored them.
    void finish(const Frame& frame, int first) const {
        for (int number = first; number < plan.bands; ++number) score_tile(frame, number, 0);
        std::fill_n(frame.results.energy, (frame.pictures.size() - 1) * energy_count(plan) * CHANNELS, 0);
        Band coarser = {};
        for (int number = plan.bands; number >= 0; --number) {
            const Band band = band_of(frame, number, 0);
            for (int i = 0; i < band.test_count; ++i) {
                const Side& test = band.tests[i];
                double* const sums = frame.results.energy + (i * energy_count(plan) + number) * CHANNELS;
                if (number == plan.bands) {
                    kernels.score_base_band(plan, band, test, sums);
                    continue;
                }
                for (size_t k = 0; k < energy_rows(number) * CHANNELS; ++k) sums[k % CHANNELS] += test.energy[k];
                for (size_t k = 0; test.upper && k < energy_rows(0) * CHANNELS; ++k)
                    sums[(plan.bands + 1) * CHANNELS + k % CHANNELS] += test.upper[k];
                if (!test.heat) continue;
                float* const rows = scratch(4 * size_t(band.width + 6 * WIDEST));
                kernels.add_expanded(plan, coarser.tests[i].heat, test.heat, band.height, band.width, rows);
            }
            coarser = band;
        }
    }
};

}  // namespace cvvdp
