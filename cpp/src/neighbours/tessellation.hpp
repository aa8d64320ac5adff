#pragma once

#include <vector>

namespace aem {

// The plane about a centre, cut into rings that grow by a factor and into nearly square sectors
// (Christensen 2016, Fig. 2). Cell 0 is the disc of half a distance unit.
class Tessellation {
public:
    explicit Tessellation(double growth);

    void set_unit(double unit);

    // Neighbouring points are mostly asked for in turn, so the last cell is tried first.
    int cell(double x, double y) {
        const double square = x * x + y * y;
        const bool same = square >= inner_ && square < outer_ && side(sector_, x, y) >= 0 &&
                          side(sector_ + 1, x, y) < 0;
        return same ? last_ : find(x, y, square);
    }

private:
    double side(int ray, double x, double y) const { return cos_[ray] * y - sin_[ray] * x; }
    int find(double x, double y, double square);

    double growth_;
    int sectors_;
    std::vector<double> cos_, sin_;  // of the rays between sectors; the first is repeated
    std::vector<double> squares_;    // of the radii, as far as has been needed
    double inner_ = 0, outer_ = 0;
    int sector_ = 0, last_ = 0;
};

}  // namespace aem
