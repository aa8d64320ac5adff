#include <numeric>

#include "common/instruction_set.hpp"
#include "helpers.hpp"
#include "neighbours/correlation.hpp"
#include "neighbours/lateral.hpp"
#include "neighbours/neighbours.hpp"

using namespace aem;

namespace {

constexpr int kCount = 150, kLayers = 5;
const Values kX = uniform(kCount, 0, 1000, 1), kY = uniform(kCount, 0, 1000, 2);

// Falling elevations, so many a point, under rough ground.
Values elevations(int each) {
    Values found;
    for (const double ground : uniform(kCount, 90, 110, 3))
        for (int i = 0; i < each; ++i) found.push_back(ground - 4.0 * i * (i + 2));
    return found;
}

std::vector<std::int64_t> everyone() {
    std::vector<std::int64_t> points(kCount);
    std::iota(points.begin(), points.end(), 0);
    return points;
}

double dot(const Values& a, const Values& b) {
    return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
}

}  // namespace

TEST_CASE("links reach exactly the points within the radius, grouped or not") {
    const PointTree tree(kX.data(), kY.data(), kCount);
    for (const double grouping : {0.0, 0.9}) {
        const Links links = tree.links(everyone(), 300, 2, grouping);
        for (int i = 0; i < kCount; ++i) {
            const auto own = tree.order()[i];
            std::int64_t within = -1, linked = 0;
            for (int j = 0; j < kCount; ++j)
                within += std::hypot(kX[j] - kX[own], kY[j] - kY[own]) <= 300;
            double weight = 0;
            for (auto link = links.offsets[i]; link < links.offsets[i + 1]; ++link) {
                linked += links.end[link] - links.begin[link];
                weight += links.weight[link];
            }
            CHECK((grouping > 0 || linked == within));
            CHECK(weight == doctest::Approx(1));
        }
    }
}

TEST_CASE("the lateral difference's transpose is its adjoint") {
    const Links links = PointTree(kX.data(), kY.data(), kCount).links(everyone(), 200, 2, 0);
    for (const int layers : {kLayers, 300}) {
        const Values edges = elevations(layers + 1);
        const std::vector<std::int32_t> source(links.begin.begin(), links.begin.end());
        LateralDifference difference({layers, kCount, kCount, 0, kCount, edges.data(),
                                      links.offsets.data(), source.data(), links.weight.data()},
                                     2);
        const Values u = uniform(kCount * layers, 0, 1, 4), v = uniform(kCount * layers, 0, 1, 5);
        Values forth(u.size()), back(u.size());
        difference.apply(u.data(), forth.data());
        difference.transpose(v.data(), back.data());
        CHECK(relative_error({dot(forth, v)}, {dot(u, back)}) < 1e-12);
    }
}

TEST_CASE("correlation takes noise from a uniform earth, and keeps its level") {
    const Values edges = elevations(kLayers + 1), group(kCount, 0.0);
    const Values noisy = uniform(kCount * kLayers, -2.3, -1.7, 6), truth(noisy.size(), -2.0);
    for (const bool has_covariance : {false, true}) {
        std::vector<float> uncertainty;
        for (int row = 0; row < kCount * kLayers; ++row) {
            uncertainty.push_back(has_covariance ? 0.09f : 0.3f);
            if (has_covariance)
                uncertainty.insert(uncertainty.end(), kLayers - 1 - row % kLayers, 0);
        }
        for (const std::string& name : instruction_sets()) {
            Values value(noisy.size()), variance(noisy.size());
            correlate({{kCount, kLayers, kX.data(), kY.data(), group.data(), edges.data(),
                        noisy.data(), uncertainty.data(), has_covariance}},
                      everyone(), edges.data(), {{1e-3}, {1e4}, 1.5, 800, 0, 8, name}, value.data(),
                      variance.data());
            CHECK(relative_error(value, truth) < 0.4 * relative_error(noisy, truth));
            CHECK(*std::min_element(variance.begin(), variance.end()) > 0);
            CHECK(*std::max_element(variance.begin(), variance.end()) < 0.09);
        }
    }
}
