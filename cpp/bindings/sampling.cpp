#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>

#include "bindings.hpp"
#include "sampling/chain.hpp"

namespace aem::bindings {
namespace {

using namespace sampling;
using Pair = std::array<double, 2>;

Range range_of(const Pair& ends, const char* name, double least = -kInfinity) {
    if (!(least <= ends[0] && ends[0] <= ends[1]))
        throw InputError(std::string("the range of ") + name + " is null, crossed or too low");
    return {ends[0], ends[1]};
}

// `nuisances` has a row of reference, standard deviation, least and greatest for each.
Prior make_prior(std::array<int, 2> layers, const Pair& depth, bool log_depth,
                 const Pair& conductivity, bool log_conductivity, const Array& nuisances,
                 std::array<int, 2> tethered, const Pair& distance, const Pair& angle) {
    Prior prior{
        layers[0],
        layers[1],
        range_of(depth, "depth", log_depth ? 1e-3 : 0),
        range_of(conductivity, "conductivity", 1e-30),
        log_depth,
        log_conductivity,
        {},
        {tethered[0], tethered[1], range_of(distance, "distance"), range_of(angle, "angle")}};
    const double* row = checked(nuisances, "nuisances", {kAny, 4});
    for (py::ssize_t i = 0; i < nuisances.shape(0); ++i, row += 4)
        prior.nuisances.push_back({row[0], row[1], range_of({row[2], row[3]}, "a nuisance")});
    const auto [least, most] = std::minmax(tethered[0], tethered[1]);
    if (layers[0] < 1 || layers[1] < layers[0] || !(prior.depth.width() > 0) ||
        !(prior.conductivity.width() > 0) || !std::isfinite(depth[1] + conductivity[1]) ||
        most >= nuisances.shape(0) || (least < 0 && most >= 0))
        throw InputError("the prior allows no model");
    return prior;
}

// `data` has a row of observed, fixed variance, scaled variance and group for each datum.
Likelihood make_likelihood(const Array& data, const std::vector<Pair>& levels, bool log_levels,
                           const std::string& norm) {
    Likelihood found{{}, {}, log_levels, norm == "l1" ? Norm::kL1 : Norm::kL2};
    if (norm == "huber") found.norm = Norm::kHuber;
    for (const Pair& ends : levels) found.levels.push_back(range_of(ends, "a noise level", 0));
    const double* row = checked(data, "data", {kAny, 4});
    for (py::ssize_t i = 0; i < data.shape(0); ++i, row += 4) {
        if (!(row[3] >= 0 && row[3] < static_cast<double>(levels.size())))
            throw InputError("a datum has no noise level");
        found.data.push_back({row[0], row[1], row[2], static_cast<int>(row[3])});
    }
    return found;
}

Chain make_chain(const Prior& prior, const Likelihood& likelihood,
                 const std::vector<std::shared_ptr<Predictor>>& by_layers,
                 const std::shared_ptr<Predictor>& on_grid, const std::vector<double>& others,
                 const Array& smooth, const std::vector<double>& nuisances,
                 const std::vector<double>& temperatures, std::uint64_t seed) {
    const auto suits = [&](const std::shared_ptr<Predictor>& one, int layers, int solved) {
        return one && one->layers() == layers &&
               one->data() == static_cast<int>(likelihood.data.size()) &&
               one->values() == 2 * layers - 1 + static_cast<int>(others.size()) &&
               one->parameters() == solved + static_cast<int>(nuisances.size());
    };
    const double* row = checked(smooth, "smooth", {kAny, 2});
    bool is_right = static_cast<int>(by_layers.size()) == prior.max_layers && on_grid &&
                    on_grid->layers() > 3 && suits(on_grid, on_grid->layers(), on_grid->layers()) &&
                    nuisances.size() == prior.nuisances.size() && smooth.size() &&
                    !temperatures.empty();
    for (int i = 0; is_right && i < prior.max_layers; ++i)
        is_right = suits(by_layers[i], i + 1, 2 * i + 1);
    if (!is_right) throw InputError("the predictors, the prior and the data do not match");
    Model start{{}, nuisances};
    for (py::ssize_t i = 0; i < smooth.shape(0); ++i, row += 2)
        start.layers.push_back({row[0], row[1]});
    const py::gil_scoped_release released;
    Responses responses({by_layers.begin(), by_layers.end()}, on_grid, others);
    return Chain(prior, likelihood, std::move(responses), start, temperatures, seed);
}

// Each sample's tops, conductivities, nuisances, noise levels, cost and misfit. The layers that a
// model lacks have an infinite top.
py::tuple advance(Chain& chain, int count, py::ssize_t width) {
    if (count < 1) throw InputError("ask for at least one sample");
    std::vector<Sample> samples;
    {
        const py::gil_scoped_release released;
        samples = chain.advance(count);
    }
    const py::ssize_t others = samples[0].model.nuisances.size(), groups = samples[0].levels.size();
    Array tops(Shape{count, width}), values(Shape{count, width}), nuisances(Shape{count, others});
    Array levels(Shape{count, groups}), costs(count), misfits(count);
    for (py::ssize_t i = 0; i < count; ++i) {
        const Sample& one = samples[i];
        const py::ssize_t layers = one.model.layers.size();
        for (py::ssize_t k = 0; k < width; ++k) {
            const Layer& layer = one.model.layers[std::min(k, layers - 1)];
            tops.mutable_data()[i * width + k] = k < layers ? layer.top : kInfinity;
            values.mutable_data()[i * width + k] = layer.conductivity;
        }
        std::copy_n(one.model.nuisances.begin(), others, nuisances.mutable_data() + i * others);
        std::copy_n(one.levels.begin(), groups, levels.mutable_data() + i * groups);
        costs.mutable_data()[i] = one.cost;
        misfits.mutable_data()[i] = one.misfit;
    }
    return py::make_tuple(tops, values, nuisances, levels, costs, misfits);
}

}  // namespace

void bind_sampling(py::module_& module) {
    py::class_<Prior>(module, "SamplingPrior").def(py::init(&make_prior));
    py::class_<Likelihood>(module, "Likelihood").def(py::init(&make_likelihood));
    py::class_<Chain>(module, "Chain")
        .def(py::init(&make_chain))
        .def("advance", &advance)
        .def_property_readonly("evaluations", &Chain::evaluations);
}

}  // namespace aem::bindings
