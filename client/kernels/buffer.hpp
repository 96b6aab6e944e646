// Memory for the kernels: zeros, aligned to a cache line.
#pragma once

#ifdef __linux__
#include <sys/mman.h>
#endif

#include <atomic>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <map>
#include <memory>
#include <mutex>
#include <new>

#include "interface.hpp"

namespace cvvdp {

// Large blocks that have been freed, kept for as long as anyone has asked for that. A run of short clips of one size
// would spend a third of its time on the faults of fresh pages.
class SpareBlocks {
public:
    using Block = std::unique_ptr<void, std::function<void(void*)>>;

    static SpareBlocks& all() {
        static auto* const spares = new SpareBlocks;  // Threads free their scratch buffers after statics have gone.
        return *spares;
    }

    void keep(bool is_wanted) {
        const std::lock_guard<std::mutex> guard(mutex);
        if (!(wanted += is_wanted ? 1 : -1)) blocks.clear();
    }

    void give(Block block, size_t bytes) {
        if (!wanted) return;
        const std::lock_guard<std::mutex> guard(mutex);
        if (wanted) blocks.emplace(bytes, std::move(block));
    }

    // If there is none of that size, the others go, so that they never add to the peak.
    Block take(size_t bytes) {
        if (!wanted) return {};
        const std::lock_guard<std::mutex> guard(mutex);
        if (auto found = blocks.extract(bytes)) return std::move(found.mapped());
        blocks.clear();
        return {};
    }

private:
    std::mutex mutex;
    std::atomic<int> wanted = 0;
    std::multimap<size_t, Block> blocks;
};

class Buffer {
public:
    Buffer() = default;

    explicit Buffer(size_t floats) : block(allocate(sizeof(float) * (floats + WIDEST))) {}

    float* data() const {
        const auto address = reinterpret_cast<uintptr_t>(block.get());
        return reinterpret_cast<float*>((address + LINE - 1) / LINE * LINE);
    }

private:
    using Block = SpareBlocks::Block;
    static constexpr size_t LINE = sizeof(float) * WIDEST;
    Block block;

    static Block allocate(size_t bytes) {
#ifdef __linux__
        // A large one gets huge pages. They are cleared when they are first used, which is on the workers' threads.
        if (bytes >= 1 << 22) {
            const auto free = [bytes](void* start) {
                SpareBlocks::all().give({start, [bytes](void* spare) { munmap(spare, bytes); }}, bytes);
            };
            if (Block spare = SpareBlocks::all().take(bytes)) return {std::memset(spare.release(), 0, bytes), free};
            void* const pages = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            if (pages == MAP_FAILED) throw std::bad_alloc();
            madvise(pages, bytes, MADV_HUGEPAGE);
            return {pages, free};
        }
#endif
        void* const zeros = std::calloc(bytes, 1);
        if (!zeros) throw std::bad_alloc();
        return {zeros, [](void* start) { std::free(start); }};
    }
};

// Returns this thread's scratch buffer. It is not cleared between calls: lanes past the end of a row hold stale values,
// which never reach a result.
inline float* scratch(size_t floats) {
    thread_local Buffer buffer;
    thread_local size_t size = 0;
#ifdef __SANITIZE_ADDRESS__
    size = 0;  // A new buffer lets the sanitizer guard its exact end.
#endif
    if (size < floats) buffer = Buffer(floats), size = floats;
    return buffer.data();
}

}  // namespace cvvdp
