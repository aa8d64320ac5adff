#include "forward/loop.hpp"

#include <algorithm>
#include <cmath>
#include <map>
#include <utility>

#include "simd/kernels.hpp"

namespace aem {
namespace {

using Corner = std::array<double, 2>;

constexpr double kNearest = 1e-3;  // of a side's length; the points crowd no closer than this
constexpr double kLongestPanel = 0.9;

// Gauss-Legendre rules of two, three and four points, as (node, weight) on -1 to 1.
const std::vector<std::pair<double, double>>& gauss_rule(double panel) {
    static const std::vector<std::pair<double, double>> rules[] = {
        {{-0.5773502691896257, 1}, {0.5773502691896257, 1}},
        {{-0.7745966692414834, 5.0 / 9}, {0, 8.0 / 9}, {0.7745966692414834, 5.0 / 9}},
        {{-0.8611363115940526, 0.3478548451374538},
         {-0.3399810435848563, 0.6521451548625461},
         {0.3399810435848563, 0.6521451548625461},
         {0.8611363115940526, 0.3478548451374538}}};
    return rules[(panel > 0.22) + (panel > 0.55)];
}

// Points from a to b that are evenly spread in asinh(distance along / distance across).
void add_side(const Corner& a, const Corner& b, const Vector3& from, double area,
              std::vector<WirePiece>& pieces) {
    const double x = b[0] - a[0], y = b[1] - a[1], length = std::sqrt(x * x + y * y);
    if (length == 0) return;
    const double foot = ((from[0] - a[0]) * x + (from[1] - a[1]) * y) / length;
    const double beside = ((from[1] - a[1]) * x - (from[0] - a[0]) * y) / length;
    const double across =
        std::max(std::sqrt(beside * beside + from[2] * from[2]), kNearest * length);
    const double start = std::asinh(-foot / across);
    const double span = std::asinh((length - foot) / across) - start;
    const int panels = static_cast<int>(span / kLongestPanel) + 1;

    const std::size_t first = pieces.size();
    double total = 0;
    for (int panel = 0; panel < panels; ++panel) {
        for (const auto& [node, weight] : gauss_rule(span / panels)) {
            const double growth = std::exp(start + span * (panel + (1 + node) / 2) / panels);
            const double along = (foot + across * (growth - 1 / growth) / 2) / length;
            const double share = weight * (growth + 1 / growth);
            pieces.push_back({a[0] + along * x, a[1] + along * y, share * x, share * y});
            total += share;
        }
    }
    // The late response is what is left as opposite sides cancel, so each must be exactly whole.
    for (std::size_t i = first; i < pieces.size(); ++i) {
        pieces[i].dx /= total * area;
        pieces[i].dy /= total * area;
    }
}

}  // namespace

double signed_area(const Vertices& v) {
    double twice = 0;
    for (std::size_t i = 0, j = v.size() - 1; i < v.size(); j = i++)
        twice += v[j][0] * v[i][1] - v[i][0] * v[j][1];
    return twice / 2;
}

Vertices circle(double radius) {
    constexpr int kSides = 48;
    const double turn = 2 * simd::kPi / kSides, corner = radius * std::sqrt(turn / std::sin(turn));
    Vertices vertices;
    for (int i = 0; i < kSides; ++i)
        vertices.push_back({corner * std::cos(i * turn), corner * std::sin(i * turn)});
    return vertices;
}

Loop::Loop(Vertices vertices, bool is_coincident)
    : vertices_(std::move(vertices)), area_(signed_area(vertices_)) {
    for (const auto& [x, y] : vertices_) size_ = std::max(size_, std::hypot(x, y));
    if (is_coincident) make_rings();
}

void Loop::add_wire(const Vector3& image, std::vector<WirePiece>& pieces) const {
    for (std::size_t i = 0, j = vertices_.size() - 1; i < vertices_.size(); j = i++)
        add_side(vertices_[j], vertices_[i], image, area_, pieces);
}

void Loop::make_rings() {
    constexpr double kSpacing = 0.15;  // in the logarithm of the distance
    constexpr int kOrder = 6;          // of the interpolation between rings
    std::vector<WirePiece> receiving, sending;
    for (std::size_t i = 0, j = vertices_.size() - 1; i < vertices_.size(); j = i++) {
        const Corner &a = vertices_[j], &b = vertices_[i];
        const Corner middle{(a[0] + b[0]) / 2, (a[1] + b[1]) / 2};
        add_side(a, middle, {a[0], a[1], size_ / 30}, area_, receiving);
        add_side(middle, b, {b[0], b[1], size_ / 30}, area_, receiving);
    }
    std::map<int, double> weights;
    for (const WirePiece& one : receiving) {
        sending.clear();
        add_wire({one.x, one.y, 0}, sending);
        for (const WirePiece& other : sending) {
            const double distance = std::hypot(one.x - other.x, one.y - other.y);
            const double place = std::log(std::max(distance, kNearest * size_)) / kSpacing;
            const int first = static_cast<int>(std::floor(place)) + 1 - kOrder / 2;
            for (int i = first; i < first + kOrder; ++i) {
                double weight = one.dx * other.dx + one.dy * other.dy;
                for (int j = first; j < first + kOrder; ++j)
                    if (j != i) weight *= (place - j) / (i - j);
                weights[i] += weight;
            }
        }
    }
    for (const auto& [place, weight] : weights)
        rings_.push_back({std::exp(place * kSpacing), weight});
}

}  // namespace aem
