#include "neighbours/neighbours.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "common/error.hpp"

namespace aem {
namespace {

double length(double x, double y) { return std::sqrt(x * x + y * y); }

}  // namespace

PointTree::PointTree(const double* x, const double* y, std::int64_t count) : order_(count) {
    for (std::int64_t i = 0; i < count; ++i)
        if (!(std::abs(x[i]) < 1e100 && std::abs(y[i]) < 1e100))
            throw InputError("coordinates must be finite");
    std::iota(order_.begin(), order_.end(), 0);
    const double* coordinates[] = {x, y};
    if (count > 0) split(0, count, coordinates, 0);
    for (const std::int64_t i : order_) {
        x_.push_back(x[i]);
        y_.push_back(y[i]);
    }
}

void PointTree::split(std::int64_t begin, std::int64_t end, const double* const* coordinates,
                      int depth) {
    const auto first = order_.begin() + begin, last = order_.begin() + end;
    Cell cell{begin, end, 0, {}, {}};
    for (int axis = 0; axis < 2; ++axis) {
        const double* values = coordinates[axis];
        const auto [least, most] = std::minmax_element(
            first, last, [&](std::int64_t a, std::int64_t b) { return values[a] < values[b]; });
        cell.low[axis] = values[*least];
        cell.high[axis] = values[*most];
    }
    const std::size_t index = cells_.size();
    cells_.push_back(cell);
    if (end - begin == 1) return;

    // Cutting through the middle of the space, not of the count, parts flight lines cleanly.
    const int axis = cell.high[1] - cell.low[1] > cell.high[0] - cell.low[0];
    const double cut = (cell.low[axis] + cell.high[axis]) / 2;
    auto middle = std::stable_partition(first, last,
                                        [&](std::int64_t i) { return coordinates[axis][i] < cut; });
    if (middle == first || middle == last || depth > 100) middle = first + (end - begin) / 2;
    split(begin, middle - order_.begin(), coordinates, depth + 1);
    cells_[index].second_child = static_cast<std::int64_t>(cells_.size());
    split(middle - order_.begin(), end, coordinates, depth + 1);
}

Links PointTree::links(const std::vector<std::int64_t>& points, double radius, double power,
                       double grouping) const {
    Links links;
    std::vector<std::int64_t> pending;
    for (const std::int64_t point : points) {
        if (point < 0 || point >= static_cast<std::int64_t>(x_.size()))
            throw InputError("no such point");
        const double x = x_[point], y = y_[point];
        const auto weight_of = [&](const Cell& cell) {
            double sum = 0;
            for (std::int64_t i = cell.begin; i < cell.end; ++i) {
                const double squared = (x_[i] - x) * (x_[i] - x) + (y_[i] - y) * (y_[i] - y);
                if (squared > radius * radius) continue;
                const double ratio = kNearest * kNearest / std::max(squared, kNearest * kNearest);
                sum += power == 2 ? ratio : std::pow(ratio, power / 2);
            }
            return sum;
        };

        for (pending = {0}; !pending.empty();) {
            const std::int64_t index = pending.back();
            const Cell& cell = cells_[index];
            pending.pop_back();
            const double west = cell.low[0] - x, east = x - cell.high[0];
            const double south = cell.low[1] - y, north = y - cell.high[1];
            const double nearest =
                length(std::max({west, east, 0.0}), std::max({south, north, 0.0}));
            if (nearest > radius) continue;

            // A group that the radius cuts also brings in ground beyond it, so it must be smaller.
            const bool cut = length(std::min(west, east), std::min(south, north)) > radius;
            const double widest = grouping * std::max(nearest, kNearest) * (cut ? 0.4 : 1.0);
            const bool narrow = length(west + east, south + north) < widest;
            const bool holds_point = point >= cell.begin && point < cell.end;
            if (cell.second_child > 0 && (holds_point || !narrow)) {
                pending.push_back(cell.second_child);
                pending.push_back(index + 1);
            } else if (const double weight = holds_point ? 0 : weight_of(cell); weight > 0) {
                links.begin.push_back(cell.begin);
                links.end.push_back(cell.end);
                links.weight.push_back(weight);
            }
        }
        const auto row = links.weight.begin() + links.offsets.back();
        const double total = std::accumulate(row, links.weight.end(), 0.0);
        std::for_each(row, links.weight.end(), [&](double& weight) { weight /= total; });
        links.offsets.push_back(static_cast<std::int64_t>(links.weight.size()));
    }
    return links;
}

}  // namespace aem
