#include "sampling/deep_moves.hpp"

#include <algorithm>

namespace aem::sampling {
namespace {

double any_conductivity(const Prior& prior, Random& random) {
    return prior.conductivity.at(random.uniform(), prior.log_conductivity);
}

// Draws all that lies below some depth from the prior, given what lies above it.
bool redraw_below(std::vector<Layer>& layers, const Prior& prior, Random& random) {
    const double below = random.uniform() * random.uniform();  // the share of the interfaces there
    const double depth = prior.depth.at(1 - below, prior.log_depth);
    const std::size_t before = layers.size();
    while (layers.back().top > depth) layers.pop_back();
    const int kept = static_cast<int>(layers.size());

    // The chance of so many more is binomial. One pass chooses among them (Chao 1982).
    int more = 0;
    double weight = 1, sum = 0;
    for (int count = 0; kept + count <= prior.max_layers; ++count) {
        if (kept + count >= prior.min_layers && random.uniform() * (sum += weight) < weight)
            more = count;
        weight *= below * (kept + count) / (count + 1);
    }
    for (int i = 0; i < more; ++i)
        layers.push_back({prior.depth.at(1 - below * random.uniform(), prior.log_depth),
                          any_conductivity(prior, random)});
    std::sort(layers.begin() + kept, layers.end(),
              [](const Layer& a, const Layer& b) { return a.top < b.top; });
    return more > 0 || layers.size() < before;
}

}  // namespace

bool move_at_depth(Model& model, const Prior& prior, Random& random) {
    if (random.coin()) return redraw_below(model.layers, prior, random);
    int layer = static_cast<int>(model.layers.size()) - 1;
    while (layer > 0 && random.below(3)) --layer;
    model.layers[layer].conductivity = any_conductivity(prior, random);
    return true;
}

}  // namespace aem::sampling
