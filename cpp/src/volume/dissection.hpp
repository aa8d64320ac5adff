// The order in which a mesh's unknowns are eliminated: nested dissection (George 1973).
#pragma once

#include <cstddef>
#include <vector>

namespace aem {

// A symmetric matrix with both triangles, in compressed rows.
struct SparseMatrix {
    std::vector<int> starts, columns;
    std::vector<double> values;
};

// Unknowns that are eliminated together: those on a plane that parts its children, or a few that
// are not worth parting. They are numbered in the order of elimination.
struct Front {
    int first, pivots;
    std::vector<int> children;
    std::vector<int> border;  // the later unknowns to which they are then coupled, rising
};

class Dissection {
public:
    // `places` is [axis][unknown]: the rank of its coordinate among those along that axis.
    Dissection(SparseMatrix matrix, std::vector<int> places);

    int size() const { return static_cast<int>(order_.size()); }
    const SparseMatrix& matrix() const { return matrix_; }
    const std::vector<int>& order() const { return order_; }        // each one's row of the matrix
    const std::vector<int>& position() const { return position_; }  // the inverse of that
    const std::vector<Front>& fronts() const { return fronts_; }    // children come first

private:
    struct Cut {
        int axis, place;
    };

    Cut best_cut(const std::vector<int>& rows) const;
    int dissect(std::vector<int> rows);
    void find_border(Front& front) const;

    SparseMatrix matrix_;
    std::vector<int> places_, reach_;  // the second is the greatest place among its neighbours
    std::vector<int> order_, position_;
    std::vector<Front> fronts_;
};

}  // namespace aem
