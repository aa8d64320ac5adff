// Who lies near whom, with inverse-distance weights (Brodie and Ley-Cooper 2018, Eq. 7).
#pragma once

#include <cstdint>
#include <vector>

namespace aem {

// Distances under this count as this, so that coincident points keep finite weights.
constexpr double kNearest = 10.0;  // m

// Compressed rows of links. A link is to the points from `begin` to before `end`, in tree order.
struct Links {
    std::vector<std::int64_t> offsets{0}, begin, end;
    std::vector<double> weight;  // summed over those points; a row's weights add up to 1
};

// A k-d tree. Points that are close in its order are close in space.
class PointTree {
public:
    PointTree(const double* x, const double* y, std::int64_t count);

    // The original index of each point, in tree order.
    const std::vector<std::int64_t>& order() const { return order_; }

    // The others within `radius` of each of `points`, which are positions in tree order. A cell of
    // the tree that is no wider than `grouping` times its distance makes one link.
    Links links(const std::vector<std::int64_t>& points, double radius, double power,
                double grouping) const;

private:
    struct Cell {
        std::int64_t begin, end, second_child;  // the first child follows its parent
        double low[2], high[2];
    };

    void split(std::int64_t begin, std::int64_t end, const double* const* coordinates, int depth);

    std::vector<std::int64_t> order_;
    std::vector<double> x_, y_;
    std::vector<Cell> cells_;
};

}  // namespace aem
