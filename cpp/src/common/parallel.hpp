#pragma once

#include <algorithm>
#include <atomic>
#include <cstddef>
#include <future>
#include <vector>

namespace aem {

// Runs items 0 to count - 1 on up to `threads` threads. Each thread calls `make_worker()` once, for
// its own working storage, and then the returned function on each item that it takes.
// It takes `chunk` items at a time.
template <class MakeWorker>
void parallel_for(std::size_t count, int threads, MakeWorker make_worker, std::size_t chunk = 8) {
    std::atomic<std::size_t> next{0};
    const auto run = [&] {
        auto work = make_worker();
        for (std::size_t first; (first = next.fetch_add(chunk)) < count;)
            for (std::size_t i = first; i < std::min(count, first + chunk); ++i) work(i);
    };
    const auto useful = std::min<std::size_t>(std::max(threads, 1), (count + chunk - 1) / chunk);
    std::vector<std::future<void>> helpers;
    for (std::size_t i = 1; i < useful; ++i) helpers.push_back(std::async(std::launch::async, run));
    if (count > 0) run();
    for (auto& helper : helpers) helper.get();
}

}  // namespace aem
