#include "volume/dissection.hpp"

#include <algorithm>
#include <limits>
#include <numeric>
#include <utility>

#include "common/error.hpp"

namespace aem {
namespace {

constexpr std::size_t kFewest = 40;  // unknowns, above which a set is parted

}  // namespace

Dissection::Dissection(SparseMatrix matrix, std::vector<int> places)
    : matrix_(std::move(matrix)), places_(std::move(places)), reach_(places_) {
    const int size = static_cast<int>(places_.size() / 3);
    const auto& [starts, columns, values] = matrix_;
    const auto exists = [&](int index) { return index >= 0 && index < size; };
    if (size < 1 || starts.size() != std::size_t(size) + 1 || starts[0] != 0 ||
        !std::is_sorted(starts.begin(), starts.end()) || values.size() != columns.size() ||
        std::size_t(starts[size]) != columns.size() ||
        !std::all_of(columns.begin(), columns.end(), exists) ||
        !std::all_of(places_.begin(), places_.end(), exists))
        throw InputError("the matrix does not fit its places");

    for (int axis = 0; axis < 3 * size; axis += size)
        for (int row = 0; row < size; ++row)
            for (int at = starts[row]; at < starts[row + 1]; ++at)
                reach_[axis + row] = std::max(reach_[axis + row], places_[axis + columns[at]]);
    std::vector<int> rows(size);
    std::iota(rows.begin(), rows.end(), 0);
    position_.resize(size);
    dissect(std::move(rows));
    for (Front& front : fronts_) find_border(front);
}

// The plane that holds the fewest unknowns, for the numbers on its two sides. Its axis is -1 if no
// plane has some on both.
Dissection::Cut Dissection::best_cut(const std::vector<int>& rows) const {
    Cut best{-1, 0};
    double least = std::numeric_limits<double>::infinity();
    for (int axis = 0; axis < 3; ++axis) {
        const int *place = &places_[axis * position_.size()],
                  *reach = &reach_[axis * position_.size()];
        const auto [low, high] = std::minmax_element(
            rows.begin(), rows.end(), [&](int a, int b) { return place[a] < place[b]; });
        const int first = place[*low], count = place[*high] - first;
        std::vector<int> begun(count + 1), ended(count + 1);
        for (const int row : rows) {
            ++begun[place[row] - first];
            ++ended[std::min(reach[row] - first, count)];
        }
        double before = 0, not_after = 0;
        for (int i = 0; i < count; ++i) {
            before += ended[i];
            not_after += begun[i];
            const double cost = (not_after - before) / (before * (rows.size() - not_after));
            if (before > 0 && cost < least) {
                least = cost;
                best = {axis, first + i};
            }
        }
    }
    return best;
}

int Dissection::dissect(std::vector<int> rows) {
    Front front{};
    if (const Cut cut = rows.size() > kFewest ? best_cut(rows) : Cut{-1, 0}; cut.axis >= 0) {
        std::vector<int> before, on, after;
        for (const int row : rows) {
            const std::size_t at = cut.axis * position_.size() + row;
            (places_[at] > cut.place ? after : reach_[at] > cut.place ? on : before).push_back(row);
        }
        rows = std::move(on);
        front.children.push_back(dissect(std::move(before)));
        front.children.push_back(dissect(std::move(after)));
    }
    front.first = size();
    front.pivots = static_cast<int>(rows.size());
    for (const int row : rows) {
        position_[row] = size();
        order_.push_back(row);
    }
    fronts_.push_back(std::move(front));
    return static_cast<int>(fronts_.size()) - 1;
}

void Dissection::find_border(Front& front) const {
    const int end = front.first + front.pivots;
    std::vector<int>& border = front.border;
    for (int i = front.first; i < end; ++i)
        for (int at = matrix_.starts[order_[i]]; at < matrix_.starts[order_[i] + 1]; ++at)
            border.push_back(position_[matrix_.columns[at]]);
    for (const int child : front.children)
        border.insert(border.end(), fronts_[child].border.begin(), fronts_[child].border.end());
    std::sort(border.begin(), border.end());
    const auto later = std::lower_bound(border.begin(), border.end(), end);
    border = std::vector<int>(later, std::unique(later, border.end()));
}

}  // namespace aem
