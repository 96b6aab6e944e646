// The Python module cvvdp_client._native. It checks the arguments, and keeps them alive while tasks use them.
// Start with the map at the top of kernels.cpp.
#include <nanobind/stl/array.h>
#include <nanobind/stl/pair.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/unique_ptr.h>
#include <nanobind/stl/vector.h>

#ifdef WITH_X86
#include <cpuid.h>
#endif

#include <chrono>
#include <thread>

#include "clip.hpp"
#include "plan_reader.hpp"

namespace cvvdp {

extern const InstructionSet baseline, avx2, avx512, wide;

namespace {

using namespace nb::literals;
using Frame = std::array<Array, 3>;
using Frames = std::vector<std::pair<int, Frame>>;  // each with the number of its side

// Lists the instruction sets that this processor can run, fastest first.
std::vector<std::pair<std::string, const InstructionSet*>> supported() {
    std::vector<std::pair<std::string, const InstructionSet*>> sets;
#ifdef WITH_X86
    // The processor is asked directly: in a build by zig, __builtin_cpu_supports always says no.
    unsigned basic = 0, extended = 0, saved = 0, a, b, c, d;
    __get_cpuid(1, &a, &b, &basic, &d), __get_cpuid_count(7, 0, &a, &extended, &c, &d);
    if (basic & bit_OSXSAVE) asm("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));  // the registers that the system saves
    const bool has_avx2 = (saved & 0x06) == 0x06 && (extended & bit_AVX2) && (basic & bit_FMA);
    if (has_avx2 && (saved & 0xe0) == 0xe0 && (extended & bit_AVX512F)) sets.emplace_back("avx512", &avx512);
    if (has_avx2) sets.emplace_back("avx2", &avx2);
#endif
    sets.emplace_back("baseline", &baseline);
#ifdef WITH_WIDE
    sets.emplace_back("wide", &wide);
#endif
    return sets;
}

const InstructionSet& instruction_set(const std::string& wanted) {
    for (const auto& [name, set] : supported())
        if (name == wanted) return *set;
    throw std::invalid_argument(wanted + " is not an instruction set of this processor");
}

// Python ends a daemon thread that asks for the GIL while the process exits, by unwinding its stack. That would abort
// in the callers, so such a thread sleeps here until the process is gone.
__attribute__((noinline)) void take_gil(PyThreadState* state) {
    struct Sleeper {
        bool is_unwound = true;
        ~Sleeper() {
            while (is_unwound) std::this_thread::sleep_for(std::chrono::hours(1));
        }
    } sleeper;
    PyEval_RestoreThread(state);
    sleeper.is_unwound = false;
}

// Tasks that have been started, with all that they read and write. It cannot be freed before they are done.
struct Pending {
    Workers& workers;
    nb::object owner;  // of the workers and of the memory that the tasks work in
    std::vector<Array> inputs = {};
    std::vector<WritableArray> outputs = {};
    std::vector<Workers::Task> tasks = {};
    bool is_done = false, has_failed = false;

    ~Pending() { finish(); }

    void wait() {
        finish();
        inputs.clear();
        if (has_failed) throw std::bad_alloc();
    }

    void finish() {
        if (is_done) return;
        bool succeeded = true;
        PyThreadState* const state = PyEval_SaveThread();
        for (auto task = tasks.rbegin(); task != tasks.rend(); ++task) succeeded &= workers.wait(*task);
        take_gil(state);
        is_done = true, has_failed = !succeeded;
    }
};

// A `Clip` for Plans that differ only in how their tests are decoded. Side 0 is the reference, and side i is the test
// of the i-th Plan, counting from 1.
class CheckedClip {
public:
    CheckedClip(Workers& workers, const std::vector<nb::dict>& plans, const std::string& set, int tile_height,
                int tile_width)
        : workers(workers), readers(read(plans)), plan(readers.front().plan),
          clip(workers, instruction_set(set), plan, 1 + int(plans.size()), within(tile_height, 1 << 16),
               within(tile_width, TILE_WIDTH)) {}

    CheckedClip(const CheckedClip&) = delete;

    // The frames have `repeats` positions, from that one on.
    std::unique_ptr<Pending> remember(int64_t position, const Frames& frames, int repeats) {
        auto pending = new_pending();
        require(repeats >= 1 && repeats < plan.filter_length, "repeats", "is out of range");
        clip.remember(moment(position, frames, *pending), repeats, pending->tasks);
        return pending;
    }

    std::unique_ptr<Pending> score(int64_t position, const Frames& frames, const WritableArray& energy,
                                   const std::vector<WritableArray>& heats, const std::vector<WritableArray>& traces) {
        auto pending = new_pending();
        const Moment pictures = moment(position, frames, *pending);
        const int64_t tests = int64_t(frames.size()) - 1;
        require(heats.empty() || plan.effort == EXACT || plan.effort == ALL_CHANNELS, "heats", "need every channel");
        require(traces.empty() || plan.effort == EXACT, "traces", "are not for the fast mode");
        require(heats.empty() || int64_t(heats.size()) == tests, "heats", "are not one for each test");
        require(traces.empty() || (tests == 1 && int(traces.size()) == plan.bands + 1), "traces", "are not one a band");
        const std::initializer_list<int64_t> shape = {tests, energy_count(plan), CHANNELS};
        Results results = {output<double>(energy, "energy", shape, *pending), {}, {}};
        for (const WritableArray& heat : heats)
            results.heats.push_back(output<float>(heat, "heat", {plan.height, plan.width}, *pending));
        for (int band = 0; band < int(traces.size()); ++band) {
            const int height = halved(plan.height, band), width = halved(plan.width, band);
            results.traces.push_back(output<float>(traces[band], "trace", {height, TRACED, width}, *pending));
        }
        clip.score(pictures, results, pending->tasks);
        return pending;
    }

private:
    Workers& workers;
    const std::deque<PlanReader> readers;
    const Plan& plan;
    Clip clip;

    static std::deque<PlanReader> read(const std::vector<nb::dict>& plans) {
        require(!plans.empty() && plans.size() <= MOST_TESTS, "plans", "are too few or too many");
        std::deque<PlanReader> readers;
        for (const nb::dict& entries : plans) {
            const Plan &added = readers.emplace_back(entries).plan, &first = readers.front().plan;
            require(added.height == first.height && added.width == first.width, "plans", "differ in size");
        }
        return readers;
    }

    static int within(int tile_size, int largest) {
        require(tile_size >= MARGIN && tile_size <= largest, "the tile size", "is out of range");
        return tile_size;
    }

    std::unique_ptr<Pending> new_pending() { return std::unique_ptr<Pending>(new Pending{workers, nb::find(this)}); }

    template <typename T>
    static T* output(const WritableArray& array, const char* name, std::initializer_list<int64_t> shape, Pending& by) {
        return dense<T>(by.outputs.emplace_back(array), name, shape);
    }

    static Plane plane(const Array& array, int height, int width) {
        const auto type = array.dtype();
        const bool known = type == nb::dtype<uint8_t>() || type == nb::dtype<uint16_t>() || type == nb::dtype<float>();
        require(known, "a plane", "has the wrong dtype");
        require(array.ndim() == 2 && array.shape(0) == size_t(height) && array.shape(1) == size_t(width), "a plane",
                "has the wrong shape");
        require(width == 1 || array.stride(1) == 1, "a plane", "has the wrong strides");
        const int depth = int(array.itemsize());
        require(reinterpret_cast<uintptr_t>(array.data()) % depth == 0, "a plane", "is not aligned");
        return {static_cast<const char*>(array.data()), array.stride(0) * depth, depth};
    }

    Moment moment(int64_t position, const Frames& frames, Pending& pending) const {
        require(position >= 0, "position", "is out of range");
        require(frames.size() >= 2, "the frames", "have no test");
        std::vector<Picture> pictures;
        for (const auto& [side, frame] : frames) {
            require(pictures.empty() ? side == 0 : side > pictures.back().number, "the sides", "are out of order");
            pictures.push_back(picture(side, frame, pending));
        }
        return {pictures, position};
    }

    Picture picture(int side, const Frame& frame, Pending& pending) const {
        require(side >= 0 && side <= int(readers.size()), "a side's number", "is out of range");
        // A Plan has one test, which it lists before the reference.
        const Decoding& decoding = side ? readers[side - 1].plan.sides[0] : plan.sides[1];
        Picture result = {side, {&decoding}};
        for (int i = 0; i < 3; ++i) {
            const int down = i ? decoding.step_y : 1, across = i ? decoding.step_x : 1;
            result.side.planes[i] = plane(pending.inputs.emplace_back(frame[i]), (decoding.height + down - 1) / down,
                                          (decoding.width + across - 1) / across);
        }
        return result;
    }
};

// For the loss. The channels and their slopes are [frame, CHANNELS, height, width], and `by_mean` is the slope of the
// JOD by each band's mean energy, [frame, band, CHANNELS].
void find_slopes(const nb::dict& entries, const std::string& set, const Array& test, const Array& ref,
                 const Array& by_mean, const WritableArray& slopes) {
    const PlanReader reader(entries);
    const Plan& plan = reader.plan;
    const auto find = instruction_set(set).find_slopes;
    const float* const weights = dense<const float>(by_mean, "by_mean", {-1, plan.bands + 1, CHANNELS});
    const int64_t frames = by_mean.shape(0), size = int64_t(CHANNELS) * plan.height * plan.width;
    const std::initializer_list<int64_t> shape = {frames, CHANNELS, plan.height, plan.width};
    const float *const tests = dense<const float>(test, "test", shape), *const refs = dense<const float>(ref, "ref", shape);
    float* const found = dense<float>(slopes, "slopes", shape);
    const Buffer scratch(find(plan, nullptr, nullptr, nullptr, nullptr, nullptr));
    PyThreadState* const state = PyEval_SaveThread();
    for (int64_t f = 0; f < frames; ++f)
        find(plan, tests + f * size, refs + f * size, weights + f * (plan.bands + 1) * CHANNELS, found + f * size,
             scratch.data());
    take_gil(state);
}

}  // namespace

NB_MODULE(_native, module) {
    // A process may end with an engine still open, such as a worker that has a daemon thread. That is no leak.
    nb::set_leak_warnings(false);
    module.attr("TILE_WIDTH") = TILE_WIDTH;
    module.attr("MOST_TESTS") = MOST_TESTS;
    module.attr("TRACED") = TRACED;
    module.def("instruction_sets", [] {
        std::vector<std::string> names;
        for (const auto& set : supported()) names.push_back(set.first);
        return names;
    });
    module.def("keep_spare_memory", [](bool is_wanted) { SpareBlocks::all().keep(is_wanted); }, "is_wanted"_a);
    // No argument is converted: a silent copy of an output would lose what is written to it.
    const auto exact = [](const char* name) { return nb::arg(name).noconvert(); };
    module.def("find_slopes", find_slopes, "plan"_a, "instruction_set"_a, exact("test"), exact("ref"), exact("by_mean"),
               exact("slopes"));
    nb::class_<Workers>(module, "Workers")
        .def(nb::init<int, bool>(), "threads"_a, "timed"_a = false)
        .def("wanted", &Workers::wanted)
        .def("work", &Workers::work, nb::call_guard<nb::gil_scoped_release>())
        .def("timings_from", &Workers::timings_from, "first"_a);
    nb::class_<Pending>(module, "Pending").def("wait", &Pending::wait);
    nb::class_<CheckedClip>(module, "Clip")
        .def(nb::init<Workers&, const std::vector<nb::dict>&, const std::string&, int, int>(), "workers"_a, "plans"_a,
             "instruction_set"_a, "tile_height"_a, "tile_width"_a, nb::keep_alive<1, 2>())
        .def("remember", &CheckedClip::remember, "position"_a, exact("frames"), "repeats"_a)
        .def("score", &CheckedClip::score, "position"_a, exact("frames"), exact("energy"), exact("heats"),
             exact("traces"));
}

}  // namespace cvvdp
