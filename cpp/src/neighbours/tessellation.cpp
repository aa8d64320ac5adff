#include "neighbours/tessellation.hpp"

#include <algorithm>
#include <cmath>

#include "simd/kernels.hpp"

namespace aem {

// No ray lies along a compass point, so a straight flight line keeps to one sector on each side.
Tessellation::Tessellation(double growth)
    : growth_(growth), sectors_(2 * std::max(2, static_cast<int>(simd::kPi / std::log(growth)))) {
    for (int ray = 0; ray <= sectors_; ++ray) {
        const double angle = 2 * simd::kPi * (ray % sectors_ + 0.3) / sectors_;
        cos_.push_back(std::cos(angle));
        sin_.push_back(std::sin(angle));
    }
}

void Tessellation::set_unit(double unit) {
    squares_.assign(1, unit * unit / 4);
    inner_ = outer_ = 0;
}

int Tessellation::find(double x, double y, double square) {
    if (square < squares_[0]) return 0;
    while (squares_.back() <= square) squares_.push_back(squares_.back() * growth_ * growth_);
    const auto outer = std::upper_bound(squares_.begin(), squares_.end(), square);
    inner_ = outer[-1];
    outer_ = outer[0];
    while (!(side(sector_, x, y) >= 0 && side(sector_ + 1, x, y) < 0))
        sector_ = (sector_ + 1) % sectors_;
    return last_ = 1 + static_cast<int>(outer - squares_.begin() - 1) * sectors_ + sector_;
}

}  // namespace aem
