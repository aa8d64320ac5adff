#include "neighbours/lateral.hpp"

#include <algorithm>
#include <numeric>
#include <string>
#include <tuple>
#include <unordered_map>

#include "common/error.hpp"
#include "common/parallel.hpp"

namespace aem {
namespace {

constexpr int kAtOnce = 4;              // links
constexpr std::size_t kSharing = 1024;  // consecutive columns, whose links share patterns

// Consecutive links. Places past the end repeat the last link, with no weight.
template <class Line>
struct Batch {
    const Line* lines[kAtOnce];
    const std::uint16_t* pattern[kAtOnce];
    double weight[kAtOnce];

    template <class Read>
    Batch(std::int64_t first, std::int64_t end, Read read) {
        for (int n = 0; n < kAtOnce; ++n) {
            std::tie(lines[n], pattern[n], weight[n]) = read(std::min(first + n, end - 1));
            if (first + n >= end) weight[n] = 0;
        }
    }
};

template <class Line>
void add(Line& sum, double weight, Line line) {
    sum = {sum.level + weight * line.level, sum.slope + weight * line.slope};
}

bool links_fit(const LinkedColumns& c) {
    if (c.layers < 1 || c.layers > 60000 || c.first_own + c.own > c.soundings ||
        c.soundings > c.columns || !std::is_sorted(c.starts, c.starts + c.columns + 1))
        return false;
    const auto are_below = [&](std::size_t first, std::size_t end, std::size_t limit) {
        return std::all_of(c.source + c.starts[first], c.source + c.starts[end],
                           [&](std::int32_t j) { return j >= 0 && std::size_t(j) < limit; });
    };
    return c.starts[0] == 0 && c.starts[c.first_own] == 0 && c.starts[c.columns] <= UINT32_MAX &&
           c.starts[c.first_own + c.own] == c.starts[c.soundings] &&
           are_below(0, c.soundings, c.columns) && are_below(c.soundings, c.columns, c.soundings);
}

}  // namespace

LateralDifference::LateralDifference(const LinkedColumns& columns, int threads)
    : columns_(columns), edges_(columns.layers + 1), threads_(threads) {
    if (!links_fit(columns)) throw InputError("the links do not fit the columns");
    find_patterns();
    reverse_links();
    lines_.resize(columns.columns * edges_);

    // While c is zero, H (-1) = N 1.
    coverage_.resize(columns.own * columns.layers);
    apply(std::vector<double>(columns.soundings * columns.layers, -1.0).data(), coverage_.data());
}

void LateralDifference::find_patterns() {
    const LinkedColumns& c = columns_;
    const auto first_column = [&](std::size_t run) { return std::min(run * kSharing, c.columns); };
    std::vector<std::u16string> found((c.columns + kSharing - 1) / kSharing);
    pattern_.resize(c.starts[c.columns]);
    const auto find = [&](std::size_t run) {
        std::unordered_map<std::u16string, std::uint32_t> known;
        std::u16string pattern(edges_, 0);
        for (std::size_t i = first_column(run); i < first_column(run + 1); ++i)
            for (std::int64_t link = c.starts[i]; link < c.starts[i + 1]; ++link) {
                const double *top = c.edges + c.source[link] * edges_, *edge = c.edges + i * edges_;
                char16_t piece = 0;
                for (std::size_t k = 0; k < edges_; ++k) {
                    while (piece < c.layers && top[piece] > edge[k]) ++piece;
                    pattern[k] = piece;
                }
                const auto [place, is_new] = known.try_emplace(pattern, known.size());
                if (is_new) found[run] += pattern;
                pattern_[link] = place->second;
            }
    };
    parallel_for(found.size(), threads_, [&] { return find; }, 1);

    for (std::size_t run = 0; run < found.size(); ++run) {
        const auto before = static_cast<std::uint32_t>(patterns_.size() / edges_);
        const std::int64_t end = c.starts[first_column(run + 1)];
        for (std::int64_t link = c.starts[first_column(run)]; link < end; ++link)
            pattern_[link] += before;
        patterns_.insert(patterns_.end(), found[run].begin(), found[run].end());
    }
    patterns_.shrink_to_fit();
}

void LateralDifference::reverse_links() {
    const LinkedColumns& c = columns_;
    reverse_starts_.resize(c.columns + 1);
    for (std::size_t link = 0; link < pattern_.size(); ++link)
        ++reverse_starts_[c.source[link] + 1];
    std::partial_sum(reverse_starts_.begin(), reverse_starts_.end(), reverse_starts_.begin());
    std::vector<std::int64_t> next = reverse_starts_;
    reverse_.resize(pattern_.size());
    for (std::uint32_t i = 0; i < c.columns; ++i)
        for (std::int64_t link = c.starts[i]; link < c.starts[i + 1]; ++link)
            reverse_[next[c.source[link]]++] = {i, pattern_[link], c.weight[link]};
}

template <class Step>
void LateralDifference::for_columns(std::size_t first, std::size_t end, Step step) {
    parallel_for(
        end - first, threads_,
        [&] {
            Work fresh{std::vector<Line>(kAtOnce * edges_), std::vector<double>(columns_.layers)};
            return [&, work = std::move(fresh)](std::size_t i) mutable { step(first + i, work); };
        },
        64);
}

void LateralDifference::apply(const double* model, double* rows) {
    const LinkedColumns& c = columns_;
    for_columns(0, c.soundings, [&](std::size_t i, Work&) { integrate(i, model + i * c.layers); });
    for_columns(c.soundings, c.columns, [&](std::size_t group, Work& work) {
        average(group, work);
        integrate(group, work.values.data());
    });
    for_columns(c.first_own, c.first_own + c.own, [&](std::size_t i, Work& work) {
        average(i, work);
        const std::size_t row = (i - c.first_own) * c.layers;
        for (int k = 0; k < c.layers; ++k)
            rows[row + k] = coverage_[row + k] * model[i * c.layers + k] - work.values[k];
    });
}

// The steps of apply, each transposed, in reverse order.
void LateralDifference::transpose(const double* rows, double* model) {
    const LinkedColumns& c = columns_;
    for_columns(c.first_own, c.first_own + c.own, [&](std::size_t i, Work&) {
        average_back(i, rows + (i - c.first_own) * c.layers, -1);
    });
    for_columns(c.soundings, c.columns, [&](std::size_t group, Work& work) {
        integrate_back(group, work);
        average_back(group, work.values.data(), 1);
    });
    for_columns(0, c.soundings, [&](std::size_t i, Work& work) {
        integrate_back(i, work);
        if (i >= c.first_own && i < c.first_own + c.own) {
            const std::size_t row = (i - c.first_own) * c.layers;
            for (int k = 0; k < c.layers; ++k) work.values[k] += coverage_[row + k] * rows[row + k];
        }
        std::copy(work.values.begin(), work.values.end(), model + i * c.layers);
    });
}

// The integral is continuous at each top.
void LateralDifference::integrate(std::size_t column, const double* values) {
    const double* top = columns_.edges + column * edges_;
    Line* lines = &lines_[column * edges_];
    Line line = lines[0] = {0, 0};
    for (int l = 0; l < columns_.layers; ++l)
        lines[l + 1] = line = {line.level + top[l] * (values[l] - line.slope), values[l]};
}

void LateralDifference::average(std::size_t column, Work& work) const {
    const LinkedColumns& c = columns_;
    const std::size_t count = edges_;
    Line* sums = work.sums.data();
    std::fill_n(sums, count, Line{0, 0});
    const std::int64_t end = c.starts[column + 1];
    for (std::int64_t first = c.starts[column]; first < end; first += kAtOnce) {
        const Batch<Line> batch(first, end, [&](std::int64_t link) {
            return std::tuple(&lines_[c.source[link] * count], &patterns_[pattern_[link] * count],
                              c.weight[link]);
        });
        for (std::size_t k = 0; k < count; ++k) {
            Line sum = sums[k];
            for (int n = 0; n < kAtOnce; ++n)
                add(sum, batch.weight[n], batch.lines[n][batch.pattern[n][k]]);
            sums[k] = sum;
        }
    }
    const double* edge = c.edges + column * count;
    const auto integral = [&](int k) { return sums[k].level - edge[k] * sums[k].slope; };
    for (int k = 0; k < c.layers; ++k)
        work.values[k] = (integral(k + 1) - integral(k)) / (edge[k] - edge[k + 1]);
}

void LateralDifference::average_back(std::size_t column, const double* values, double sign) {
    const double* edge = columns_.edges + column * edges_;
    double above = 0;
    for (int k = 0; k <= columns_.layers; ++k) {
        const double below = k < columns_.layers ? sign * values[k] / (edge[k] - edge[k + 1]) : 0.0;
        lines_[column * edges_ + k] = {above - below, -edge[k] * (above - below)};
        above = below;
    }
}

void LateralDifference::integrate_back(std::size_t column, Work& work) const {
    const std::size_t count = edges_;
    // Each link of a batch has its own sums, so that one addition need not wait for another.
    Line* sums = work.sums.data();
    std::fill_n(sums, kAtOnce * count, Line{0, 0});
    const std::int64_t end = reverse_starts_[column + 1];
    for (std::int64_t first = reverse_starts_[column]; first < end; first += kAtOnce) {
        const Batch<Line> batch(first, end, [&](std::int64_t at) {
            const ReverseLink& link = reverse_[at];
            return std::tuple(&lines_[link.column * count], &patterns_[link.pattern * count],
                              link.weight);
        });
        for (std::size_t k = 0; k < count; ++k)
            for (int n = 0; n < kAtOnce; ++n)
                add(sums[n * count + batch.pattern[n][k]], batch.weight[n], batch.lines[n][k]);
    }
    for (int n = 1; n < kAtOnce; ++n)
        for (std::size_t k = 0; k < count; ++k) add(sums[k], 1.0, sums[n * count + k]);
    const double* top = columns_.edges + column * count;
    double level = 0, deeper = 0;
    for (int l = columns_.layers - 1; l >= 0; --l) {
        level += sums[l + 1].level;
        const double here = top[l] * level;
        work.values[l] = sums[l + 1].slope + here - deeper;
        deeper = here;
    }
}

}  // namespace aem
