#include "neighbours/resampler.hpp"

#include <algorithm>
#include <numeric>
#include <tuple>
#include <utility>

#include "common/error.hpp"
#include "common/parallel.hpp"

namespace aem {
namespace {

constexpr int kAtOnce = 4, kAhead = 12;  // links

void prefetch([[maybe_unused]] const void* address) {
#ifdef __GNUC__
    __builtin_prefetch(address);
#endif
}

// Consecutive links. Places past the end repeat the last link, with no weight.
template <class Line, class Piece>
struct Batch {
    const Line* lines[kAtOnce];
    const Piece* pieces[kAtOnce];
    double weight[kAtOnce];

    template <class Read>
    Batch(std::int64_t first, std::int64_t end, Read read) {
        for (int n = 0; n < kAtOnce; ++n) {
            std::tie(lines[n], pieces[n], weight[n]) = read(std::min(first + n, end - 1));
            if (first + n >= end) weight[n] = 0;
        }
    }
};

template <class Line>
void add(Line& sum, double weight, Line line) {
    sum = {sum.level + weight * line.level, sum.slope + weight * line.slope};
}

}  // namespace

Resampler::Resampler(int layers, std::vector<double> edges, std::vector<double> tops,
                     std::vector<std::int64_t> offsets, std::vector<std::int32_t> source,
                     std::vector<double> weight, int threads)
    : layers_(layers),
      threads_(threads),
      edges_(std::move(edges)),
      tops_(std::move(tops)),
      offsets_(std::move(offsets)),
      source_(std::move(source)),
      weight_(std::move(weight)) {
    const std::size_t count = layers + 1, links = source_.size();
    const auto exists = [&](std::int32_t j) { return j >= 0 && std::size_t(j) < sources(); };
    if (layers < 1 || layers > 60000 || links > UINT32_MAX || offsets_.empty() ||
        offsets_.front() != 0 || offsets_.back() != std::int64_t(links) ||
        !std::is_sorted(offsets_.begin(), offsets_.end()) || weight_.size() != links ||
        edges_.size() != targets() * count || !std::all_of(source_.begin(), source_.end(), exists))
        throw InputError("the links do not fit the columns");

    if (layers > UINT8_MAX) pieces_.emplace<1>();
    std::visit([&](auto& pieces) { find_pieces(pieces); }, pieces_);

    reverse_offsets_.resize(sources() + 1);
    for (const std::int32_t j : source_) ++reverse_offsets_[j + 1];
    std::partial_sum(reverse_offsets_.begin(), reverse_offsets_.end(), reverse_offsets_.begin());
    std::vector<std::int64_t> next = reverse_offsets_;
    reverse_.resize(links);
    for (std::uint32_t i = 0; i < targets(); ++i)
        for (std::int64_t link = offsets_[i]; link < offsets_[i + 1]; ++link)
            reverse_[next[source_[link]]++] = {static_cast<std::uint32_t>(link), i, weight_[link]};
    lines_.resize(std::max(targets(), sources()) * count);
}

template <class Piece>
void Resampler::find_pieces(std::vector<Piece>& pieces) const {
    const std::size_t count = layers_ + 1;
    pieces.resize(source_.size() * count);
    parallel_for(targets(), threads_, [&] {
        return [&](std::size_t i) {
            for (std::int64_t link = offsets_[i]; link < offsets_[i + 1]; ++link) {
                const double* top = &tops_[std::size_t(source_[link]) * layers_];
                int piece = 0;
                for (std::size_t k = 0; k < count; ++k) {
                    while (piece < layers_ && top[piece] > edges_[i * count + k]) ++piece;
                    pieces[link * count + k] = static_cast<Piece>(piece);
                }
            }
        };
    });
}

void Resampler::apply(const double* by_source, double* by_target) {
    const std::size_t count = layers_ + 1;
    parallel_for(sources(), threads_, [&] {
        return [&](std::size_t j) {
            // The integral is continuous at each top.
            Line line = lines_[j * count] = {0, 0};
            for (int l = 0; l < layers_; ++l) {
                const double value = by_source[j * layers_ + l];
                line = {line.level + tops_[j * layers_ + l] * (value - line.slope), value};
                lines_[j * count + l + 1] = line;
            }
        };
    });
    std::visit([&](const auto& pieces) { gather(pieces, by_target); }, pieces_);
}

template <class Piece>
void Resampler::gather(const std::vector<Piece>& pieces, double* by_target) const {
    const std::size_t count = layers_ + 1;
    parallel_for(targets(), threads_, [&] {
        return [&, sums = std::vector<Line>(count)](std::size_t i) mutable {
            std::fill(sums.begin(), sums.end(), Line{0, 0});
            for (std::int64_t link = offsets_[i]; link < offsets_[i + 1]; link += kAtOnce) {
                Batch<Line, Piece> batch(link, offsets_[i + 1], [&](std::int64_t at) {
                    return std::tuple(&lines_[source_[at] * count], &pieces[at * count],
                                      weight_[at]);
                });
                for (std::size_t k = 0; k < count; ++k) {
                    Line sum = sums[k];
                    for (int n = 0; n < kAtOnce; ++n)
                        add(sum, batch.weight[n], batch.lines[n][batch.pieces[n][k]]);
                    sums[k] = sum;
                }
            }
            const double* edge = &edges_[i * count];
            const auto integral = [&](int k) { return sums[k].level - edge[k] * sums[k].slope; };
            for (int k = 0; k < layers_; ++k)
                by_target[i * layers_ + k] =
                    (integral(k + 1) - integral(k)) / (edge[k] - edge[k + 1]);
        };
    });
}

// The steps of apply, each transposed, in reverse order.
void Resampler::transpose(const double* by_target, double* by_source) {
    const std::size_t count = layers_ + 1;
    parallel_for(targets(), threads_, [&] {
        return [&](std::size_t i) {
            const double* edge = &edges_[i * count];
            double above = 0;
            for (int k = 0; k <= layers_; ++k) {
                const double below =
                    k < layers_ ? by_target[i * layers_ + k] / (edge[k] - edge[k + 1]) : 0.0;
                lines_[i * count + k] = {above - below, -edge[k] * (above - below)};
                above = below;
            }
        };
    });
    std::visit([&](const auto& pieces) { scatter(pieces, by_source); }, pieces_);
}

template <class Piece>
void Resampler::scatter(const std::vector<Piece>& pieces, double* by_source) const {
    const std::size_t count = layers_ + 1;
    parallel_for(sources(), threads_, [&] {
        // Each link of a batch has its own sums, so that one addition need not wait for another.
        return [&, sums = std::vector<Line>(kAtOnce * count)](std::size_t j) mutable {
            std::fill(sums.begin(), sums.end(), Line{0, 0});
            const std::int64_t end = reverse_offsets_[j + 1];
            for (std::int64_t first = reverse_offsets_[j]; first < end; first += kAtOnce) {
                Batch<Line, Piece> batch(first, end, [&](std::int64_t at) {
                    const auto [link, target, weight] = reverse_[at];
                    const Link& ahead =
                        reverse_[std::min(std::size_t(at) + kAhead, reverse_.size() - 1)];
                    prefetch(&pieces[ahead.index * count]);
                    prefetch(&pieces[ahead.index * count + count - 1]);
                    return std::tuple(&lines_[target * count], &pieces[link * count], weight);
                });
                for (std::size_t k = 0; k < count; ++k)
                    for (int n = 0; n < kAtOnce; ++n)
                        add(sums[n * count + batch.pieces[n][k]], batch.weight[n],
                            batch.lines[n][k]);
            }
            for (int n = 1; n < kAtOnce; ++n)
                for (std::size_t k = 0; k < count; ++k) add(sums[k], 1.0, sums[n * count + k]);
            double level = 0, deeper = 0;
            for (int l = layers_ - 1; l >= 0; --l) {
                level += sums[l + 1].level;
                const double here = tops_[j * layers_ + l] * level;
                by_source[j * layers_ + l] = sums[l + 1].slope + here - deeper;
                deeper = here;
            }
        };
    });
}

}  // namespace aem
