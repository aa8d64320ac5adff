#include "sampling/walk.hpp"

#include <algorithm>
#include <utility>

#include "sampling/redrawing.hpp"

namespace aem::sampling {

Walk::Walk(const Prior& prior, Random& random)
    : prior_(prior),
      random_(random),
      scale_(prior.depth.high),
      log_range_(std::log(prior.conductivity.high / prior.conductivity.low)),
      conductivity_integral_(prior.conductivity_integral()) {}

bool Walk::run(Model& model, const Anchor& anchor, double sharpness, int steps) {
    anchor_ = &anchor;
    sharpness_ = sharpness > 0 ? sharpness : 1;
    now_.model = model;
    now_.residual = anchor.residual(model);
    now_.above.clear();
    for (const Layer& layer : model.layers) now_.above.push_back(anchor.above(layer.top));
    now_.above.push_back(anchor.whole);

    const bool has_nuisances = !model.nuisances.empty();
    double cost = sharpness * now_.residual.squaredNorm() / 2;
    if (has_nuisances) cost += prior_.nuisance_cost(model.nuisances);
    bool has_changed = false;
    for (int step = 0; step < steps; ++step) {
        const int kind = random_.below(6 + has_nuisances);
        const double ratio = kind == 0   ? change_conductivity()
                             : kind == 1 ? move_interface()
                             : kind == 2 ? add_layer()
                             : kind == 3 ? remove_layer()
                             : kind < 6  ? redraw_layers()
                                         : change_nuisance();
        if (!(ratio > 0)) continue;
        double trial_cost = sharpness * trial_.residual.squaredNorm() / 2;
        if (has_nuisances) trial_cost += prior_.nuisance_cost(trial_.model.nuisances);
        if (trial_cost - cost < 50 && random_.uniform() < ratio * std::exp(cost - trial_cost)) {
            std::swap(now_, trial_);
            cost = trial_cost;
            has_changed = true;
        }
    }
    model = now_.model;
    return has_changed;
}

void Walk::State::set_conductivity(int layer, double value) {
    residual -= (value - model.layers[layer].conductivity) * sensitivity(layer);
    model.layers[layer].conductivity = value;
}

double Walk::change_conductivity() {
    const int count = static_cast<int>(now_.model.layers.size()), k = random_.below(count);
    const double old = now_.model.layers[k].conductivity;
    const double value = old * std::exp(random_.step(log_range_, 8));
    const double ratio =
        value * prior_.conductivity_weight(value) / (old * prior_.conductivity_weight(old));
    if (ratio == 0) return 0;
    trial_ = now_;
    trial_.set_conductivity(k, value);
    const Helpers helpers = choose_helpers(k - 2, k + 2, count, k);
    return ratio * compensate(helpers, helpers);
}

double Walk::move_interface() {
    const auto& layers = now_.model.layers;
    const int count = static_cast<int>(layers.size());
    if (count == 1) return 0;
    const int k = 1 + random_.below(count - 1);
    const double upper = layers[k - 1].top, old = layers[k].top;
    const double lower = k + 1 < count ? layers[k + 1].top : prior_.depth.high;
    const double top = old + random_.step(lower - upper, 7);
    if (!(upper < top && top < lower)) return 0;
    trial_ = now_;
    trial_.model.layers[k].top = top;
    trial_.above[k] = anchor_->above(top);
    trial_.residual -=
        (layers[k - 1].conductivity - layers[k].conductivity) * (trial_.above[k] - now_.above[k]);
    const Helpers helpers = choose_helpers(k - 2, k + 1, count, -1);
    return prior_.depth_density(top) / prior_.depth_density(old) * compensate(helpers, helpers);
}

double Walk::change_nuisance() {
    const int i = random_.below(static_cast<int>(prior_.nuisances.size()));
    const double change = random_.step(3 * prior_.nuisances[i].spread(), 8);
    trial_ = now_;
    trial_.model.nuisances[i] += change;
    trial_.residual -= change * anchor_->by_nuisance[i];
    const Helpers helpers = choose_helpers(0, 3, static_cast<int>(now_.model.layers.size()), -1, i);
    return compensate(helpers, helpers);
}

double Walk::draw_depth() {
    const bool is_even = random_.coin();
    return is_even ? prior_.depth.high * random_.uniform() : scale_.depth(random_.uniform());
}

double Walk::depth_proposal(double depth) const {
    return (1 / prior_.depth.high + scale_.density(depth)) / 2;
}

double Walk::draw_reach() { return random_.below(3) == 0 ? 0 : random_.scale(3, 4); }

double Walk::birth_ratio(Layer born, double host, double reach) const {
    if (reach > 0 && !(std::abs(std::log(born.conductivity / host)) <= reach)) return kInfinity;
    const double proposal = 1 / (born.conductivity * (reach > 0 ? 2 * reach : log_range_));
    return prior_.depth_density(born.top) / depth_proposal(born.top) *
           prior_.conductivity_weight(born.conductivity) / (conductivity_integral_ * proposal);
}

// A new interface splits a layer, whose value stays in the upper part or in the lower.
double Walk::add_layer() {
    const auto& layers = now_.model.layers;
    const int count = static_cast<int>(layers.size());
    if (count >= prior_.max_layers) return 0;
    const double top = draw_depth(), reach = draw_reach(), draw = random_.uniform();
    int host = count - 1;
    while (host > 0 && layers[host].top >= top) --host;
    const double old = layers[host].conductivity;
    const double value = reach > 0 ? old * std::exp(reach * (2 * draw - 1))
                                   : prior_.conductivity.low * std::exp(draw * log_range_);
    const double ratio = birth_ratio({top, value}, old, reach);
    if (!(ratio > 0 && ratio < kInfinity)) return 0;
    const int born = host + random_.coin();
    trial_ = now_;
    trial_.model.layers.insert(trial_.model.layers.begin() + host + 1, {top, old});
    trial_.above.insert(trial_.above.begin() + host + 1, anchor_->above(top));
    trial_.set_conductivity(born, value);
    const Helpers helpers = choose_helpers(host - 1, host + 1, count, -1);
    return ratio * compensate(helpers, helpers.shifted(born, 1));
}

double Walk::remove_layer() {
    const auto& layers = now_.model.layers;
    const int count = static_cast<int>(layers.size());
    if (count <= prior_.min_layers) return 0;
    const int host = random_.below(count - 1), lost = host + random_.coin();
    trial_ = now_;
    trial_.set_conductivity(lost, layers[2 * host + 1 - lost].conductivity);
    trial_.model.layers.erase(trial_.model.layers.begin() + host + 1);
    trial_.above.erase(trial_.above.begin() + host + 1);
    const Helpers helpers = choose_helpers(host - 1, host + 1, count - 1, -1);
    const double ratio = compensate(helpers.shifted(lost, 1), helpers);
    if (ratio == 0) return 0;
    return ratio / birth_ratio({layers[host + 1].top, layers[lost].conductivity},
                               trial_.model.layers[host].conductivity, draw_reach());
}

double Walk::redraw_layers() {
    auto& layers = now_.model.layers;
    const int count = static_cast<int>(layers.size());
    int first = 0;  // shallow layers are the most often chosen, as they are the most tightly bound
    while (random_.coin()) ++first;
    const int old = 1 + random_.below(kMostRedrawn), fresh = 1 + random_.below(kMostRedrawn);
    const int end = first + old, total = count - old + fresh;
    if (end > count || total < prior_.min_layers || total > prior_.max_layers) return 0;

    const double bottom = end < count ? layers[end].top : prior_.depth.high;
    const double start = scale_.share(layers[first].top), span = scale_.share(bottom) - start;
    const auto odds = [&](double top) {
        return prior_.depth_density(top) * span / scale_.density(top);
    };
    Layer drawn[kMostRedrawn] = {layers[first]};
    double shares[kMostRedrawn], ratio = 1;
    for (int i = 1; i < fresh; ++i) {
        int place = i;
        const double share = start + span * random_.uniform();
        for (; place > 1 && shares[place - 1] > share; --place) shares[place] = shares[place - 1];
        shares[place] = share;
    }
    Reduced above[kMostRedrawn + 1], target = now_.residual;
    above[0] = now_.above[first];
    above[fresh] = now_.above[end];
    for (int i = 1; i < fresh; ++i) {
        drawn[i].top = scale_.depth(shares[i]);
        above[i] = anchor_->above(anchor_->place(shares[i]));
        ratio *= odds(drawn[i].top) * (count - old + i) / i;
    }
    for (int i = 0; i < old; ++i) {
        const Layer& layer = layers[first + i];
        target += layer.conductivity * now_.sensitivity(first + i);
        ratio /= prior_.conductivity_weight(layer.conductivity) / conductivity_integral_;
        if (i) ratio /= odds(layer.top) * (count - old + i) / i;
    }

    const double density =
        Conditional(above, fresh, target, sharpness_, prior_.conductivity).draw(drawn, random_);
    if (!(density > 0)) return 0;
    trial_.residual = target;
    for (int i = 0; i < fresh; ++i) {
        trial_.residual -= drawn[i].conductivity * (above[i + 1] - above[i]);
        ratio *= prior_.conductivity_weight(drawn[i].conductivity) / conductivity_integral_;
    }
    const Conditional back(&now_.above[first], old, target, sharpness_, prior_.conductivity);

    const auto splice = [&](auto& to, const auto& from, const auto* middle) {
        to.assign(from.begin(), from.begin() + first);
        to.insert(to.end(), middle, middle + fresh);
        to.insert(to.end(), from.begin() + end, from.end());
    };
    splice(trial_.model.layers, layers, drawn);
    splice(trial_.above, now_.above, above);
    trial_.model.nuisances = now_.model.nuisances;
    return ratio * back.density(&layers[first]) / density;
}

Walk::Helpers Walk::Helpers::shifted(int place, int by) const {
    Helpers moved = *this;
    for (int i = 0; i < layers; ++i) moved.index[i] += index[i] >= place ? by : 0;
    return moved;
}

Walk::Helpers Walk::choose_helpers(int first, int last, int layers, int but_layer,
                                   int but_nuisance) {
    Helpers chosen{};
    std::uint64_t coins = random_.bits();
    const auto toss = [&] { return (coins >>= 1) & 1; };
    for (int k = first; k <= last; ++k)
        if (toss() && k >= 0 && k < layers && k != but_layer) chosen.index[chosen.count++] = k;
    chosen.layers = chosen.count;
    const int nuisances = toss() ? static_cast<int>(prior_.nuisances.size()) : 0;
    for (int i = 0; i < nuisances && chosen.count < kMostHelpers; ++i)
        if (i != but_nuisance) chosen.index[chosen.count++] = i;
    return chosen;
}

bool Walk::fit(const State& state, const Helpers& helpers, Fit& found) const {
    found.determinant = 1;
    for (int i = 0; i < helpers.count; ++i) {
        const int index = helpers.index[i];
        const bool is_layer = i < helpers.layers;
        const Reduced& column = found.columns[i] =
            is_layer ? state.sensitivity(index) : anchor_->by_nuisance[index];
        double diagonal = column.squaredNorm(), descent = column.dot(state.residual);
        if (!is_layer) {
            const Nuisance& prior = prior_.nuisances[index];
            const double precision = 1 / (prior.spread() * prior.spread());
            diagonal += precision;
            descent += precision * (prior.reference - state.model.nuisances[index]);
        }
        const double least = 1e-10 * diagonal;
        double* row = found.factor[i];
        for (int j = 0; j < i; ++j) {
            row[j] = column.dot(found.columns[j]);
            for (int k = 0; k < j; ++k) row[j] -= row[k] * found.factor[j][k];
            row[j] /= found.factor[j][j];
            diagonal -= row[j] * row[j];
            descent -= row[j] * found.distance[j];
        }
        if (!(diagonal > least)) return false;
        found.determinant *= row[i] = std::sqrt(diagonal);
        found.distance[i] = descent / row[i];
    }
    return true;
}

// Returns the map's Jacobian determinant, times the ratio of the layers' prior densities.
double Walk::compensate(const Helpers& before, const Helpers& after) {
    Fit from, to;
    if (!fit(now_, before, from) || !fit(trial_, after, to)) return 0;
    double ratio = from.determinant / to.determinant, shift[kMostHelpers];
    for (int i = after.count - 1; i >= 0; --i) {
        shift[i] = to.distance[i] - from.distance[i];
        for (int j = i + 1; j < after.count; ++j) shift[i] -= to.factor[j][i] * shift[j];
        shift[i] /= to.factor[i][i];
        if (i < after.layers) {
            double& value = trial_.model.layers[after.index[i]].conductivity;
            ratio *=
                prior_.conductivity_weight(value + shift[i]) / prior_.conductivity_weight(value);
            if (!(ratio > 0)) return 0;
            value += shift[i];
        } else {
            trial_.model.nuisances[after.index[i]] += shift[i];
        }
        trial_.residual -= shift[i] * to.columns[i];
    }
    return ratio;
}

}  // namespace aem::sampling
