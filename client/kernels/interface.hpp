// The types that binding.cpp hands to the kernels. They are the same for every instruction set.
#pragma once

#include <cstddef>
#include <cstdint>

namespace cvvdp {

constexpr int CHANNELS = 4;                  // Y-sustained, red-green, yellow-violet, Y-transient
constexpr int PAIR_CHANNELS = 2 * CHANNELS;  // the test's channels, then the reference's
constexpr int BLUR_RADIUS = 6;               // The blur is unrolled for this, and the Plan is checked against it.
constexpr int KNOTS = 32;                    // luminances at which the sensitivity is tabulated
constexpr int GAIN_LINES = 3;                // that bound band 0's sensitivity in the fast mode
constexpr int WIDEST = 16;                   // lanes in the widest vector
constexpr int MARGIN = 16;                   // columns that a cut can affect, rounded up to whole vectors
constexpr int TILE_WIDTH = 960;              // the most columns in a tile, without its margins
constexpr int MOST_TESTS = 8;                // that share a reference; more would save little

enum Transfer { SRGB, GAMMA, PQ, HLG, LINEAR };

// How band 0 is scored. All but the first belong to the fast mode; `cvvdp_core/fast.py` describes them.
enum Effort { EXACT, NO_CHANNELS, ACHROMATIC_CHANNELS, ALL_CHANNELS };

// Where each transfer function's constants stand in `Plan::curve`.
constexpr int SRGB_KNEE = 0, SRGB_SLOPE = 1, SRGB_OFFSET = 2, SRGB_POWER = 3, GAMMA_POWER = 0;
constexpr int PQ_INVERSE_M2 = 0, PQ_C1 = 1, PQ_C2 = 2, PQ_C3 = 3, PQ_INVERSE_M1 = 4, PQ_PEAK = 5;
constexpr int HLG_KNEE = 0, HLG_SQUARE = 1, HLG_RATE = 2, HLG_SCALE = 3, HLG_POWER = 4, HLG_R = 5, HLG_G = 6, HLG_B = 7;

// Resizes along one axis: out[i] is the sum over k of weight[k * stride + i] * in[index[k * stride + i]].
struct Resampling {
    int taps, stride;
    const int32_t* index;
    const float* weight;
};

// How one side's code values become R'G'B'. `cvvdp_core/coding.py` describes the fields.
struct Decoding {
    int height, width, step_y, step_x, phase_y, phase_x;
    bool resized;
    float low[3], high[3], zero[3], to_rgb[9], ceiling;
    Resampling rows, columns;
};

// The numbers with which `Power` computes scale * (unit * x)^p for a fixed p. With x = m 2^e, x^p is 2^(p e) * m^p: two
// small tables give the first factor and a polynomial the second, at half the cost of a logarithm and an exponential.
// It covers the 64 octaves below 2. For p up to 4.5, it is accurate to one part in a million.
struct PowerTable {
    static constexpr int DEGREE = 5;
    static constexpr float LEAST = 0x1p-63f;
    float fine[WIDEST], coarse[WIDEST];  // indexed by the low three bits of the exponent field, and by the next three
    float octaves[64];                   // their products, for instruction sets that cannot permute
    float terms[DEGREE];                 // the polynomial's coefficients, without the highest, which is 1
};

// Contrasts are divided by this unit, which puts them within the range of a PowerTable.
constexpr float CONTRAST_UNIT = 0x1p40f;

// One band's sensitivity S against luminance. Between two knots, S = middle * 2^(rise * f), where f runs from -1/2 to
// 1/2. A polynomial in rise * f gives the power. If S is steep, it gives a root, which is squared `squarings` times.
struct SensitivityTable {
    static constexpr int DEGREE = 4;
    float intervals[2 * CHANNELS][KNOTS + WIDEST];  // middles, then rises, padded so that any knot can start a vector
    float terms[DEGREE];                            // The rises are scaled so that the highest coefficient is 1.
    int squarings;
};

// Every number of one comparison: Python's Plan, in the form that the kernels use.
struct Plan {
    int height, width, bands;  // `bands` counts the band-pass levels, and is also the index of the base band.
    Effort effort;
    Decoding sides[2];         // the test, then the reference
    int transfer;
    float curve[8], to_dkl[9], floor_dkl[3];
    float span[2];           // the least and the most light; for sRGB, the signals that give them
    PowerTable curve_power;  // the power in the sRGB curve, or the fourth root of the last power of gamma and PQ
    float to_knee;           // For sRGB, this scales the base of that power so that an octave starts at the knee.
    int filter_length;       // frames that the temporal filters cover; 1 for an image
    int64_t first_position;  // of the first frame that is scored; positions count from the title's first warm-up frame
    const float* taps;       // [filter_length][CHANNELS]
    float pyramid[5], luminance_floor, contrast_limit;
    const SensitivityTable* sensitivity;  // [bands + 1], with the gains of the band and the channel multiplied in
    float knot_origin, knot_density;      // log2 of the first knot's luminance, and knots per octave
    float gain_lines[CHANNELS][GAIN_LINES][2];  // slope and height; see `gain_lines` in cvvdp_core/fast.py
    float blur[BLUR_RADIUS + 1];          // taps from the centre outwards
    float epsilon, mask_exponent, mask_exponents[CHANNELS], mask_gain, mask_cross[CHANNELS * CHANNELS], mask_limit;
    PowerTable mask_p, mask_q[CHANNELS];  // Both take contrast in CONTRAST_UNIT, and mask_p divides by mask_limit.
    const float* heat_weights;            // [bands + 1][CHANNELS]
    const float* heat_gains;              // [bands + 1]
    float heat_norm;
};

// One plane of a frame, as it was decoded: Y', Cb or Cr, or else R', G' or B'.
struct Plane {
    const char* data;
    ptrdiff_t stride;  // bytes from row to row
    int depth;         // bytes in a sample: 1 and 2 are unsigned integers, 4 is float
};

// What one side reads and writes in one band of one frame.
struct Side {
    // The input of band 0: a frame, and the tile's last filter_length - 1 frames, as the kernels lay them out.
    const Decoding* decoding = nullptr;
    Plane planes[3] = {};
    float* history = nullptr;
    const float* level = nullptr;  // the input of any other band: its Gaussian level
    float* coarser = nullptr;      // the next band's level
    float* energy = nullptr;       // of a test, [column of tiles][height][CHANNELS]: the sum of squares along each row
    float* upper = nullptr;        // the same for the upper energies of band 0, in the fast mode
    float* heat = nullptr;         // of a test, [height][width], or null
};

struct Range {
    int first, end;
    int size() const { return end - first; }
    bool contains(int i) const { return i >= first && i < end; }
};

// A tile is scored as a small picture of its own. The filters give wrong values near a cut, so the tile has margins,
// and only the results inside them are kept.
struct Tile {
    Range rows, columns, kept_rows, kept_columns;
    int column;  // counts tiles from the left
};

// One band of one frame.
struct Band {
    int index, height, width;
    int64_t position = 0;  // the frames before this one, warm-up included
    int repeats = 0;       // A frame of the warm-up is not scored, but only stored this many times.
    Side reference = {}, tests[MOST_TESTS] = {};
    int test_count = 0;
    float* trace = nullptr;  // [height][TRACED][width] of intermediate values, or null; for a single test
};

// The width of a level's rows in memory. It has a vector to spare, because rows are read two vectors at a time.
static constexpr int padded_width(int width) { return (width + WIDEST - 1) / WIDEST * WIDEST + WIDEST; }

constexpr int TRACED = 2 * PAIR_CHANNELS + CHANNELS;  // the Gaussian level, the contrast and the visual difference

// The entry points of kernels.cpp, as compiled for one instruction set. Sizes are counted in floats. `score_tile`
// and `find_slopes` return the size of the scratch buffer that they need; given none, they do nothing else.
struct InstructionSet {
    size_t (*history_size)(const Plan&, const Tile&, bool is_reference);
    size_t (*score_tile)(const Plan&, const Band&, const Tile&, float* scratch);
    void (*score_base_band)(const Plan&, const Band&, const Side& test, double energy[CHANNELS]);
    void (*add_expanded)(const Plan&, const float* coarse, float* fine, int height, int width, float* scratch);
    size_t (*find_slopes)(const Plan&, const float* test, const float* ref, const float* by_mean, float* slopes,
                          float* scratch);
};

}  // namespace cvvdp
