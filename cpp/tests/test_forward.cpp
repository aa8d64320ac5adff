#include "forward/forward.hpp"
#include "helpers.hpp"
#include "inversion/predictor.hpp"
#include "transforms/fft.hpp"

using namespace aem;

namespace {

System step_off(const Values& times) {
    System system;
    system.base_frequency = 1;
    system.waveform = {{-0.25, 0}, {-0.249, 1}, {-5e-6, 1}, {5e-6, 0}, {0.25, 0}};
    for (const double time : times) system.windows.push_back({0.98 * time, 1.02 * time});
    return system;
}

const std::vector<Coil> kCoils{{0, 0}, {0, 1}, {0, 2}};
const Geometry kBird{120, 2, 3, 4, -108, 12, -52, 1, 5, 2};

}  // namespace

TEST_CASE("a loop on a halfspace matches Ward and Hohmann (1988) on every instruction set") {
    const double radius = 15, conductivity = 0.1;
    const Values times{1e-3, 4e-3, 2e-2};
    System system = step_off(times);
    system.loop_radius = radius;
    system.moment = kPi * radius * radius;
    const Geometry geometry{0.2};
    for (const std::string& name : instruction_sets()) {
        CAPTURE(name);
        const ForwardModel model({system}, {{0, 2}}, kernels(name));
        double primary, secondary[3];
        model.run({1, 1, &conductivity, nullptr, geometry.data()}, {}, {&primary, secondary});
        for (int w = 0; w < 3; ++w) {
            const double x = radius * std::sqrt(1e-7 * kPi * conductivity / times[w]);
            const double bracket =
                3 * std::erf(x) - 2 / std::sqrt(kPi) * x * (3 + 2 * x * x) * std::exp(-x * x);
            // The closed form is for a loop on the ground; 0.2 m costs 0.5%.
            CHECK(relative_error({secondary[w]}, {-bracket / conductivity / std::pow(radius, 3)}) <
                  6e-3);
        }
    }
}

TEST_CASE("the predictor's Jacobian matches central differences on every instruction set") {
    for (const std::string& name : instruction_sets()) {
        const auto model = std::make_shared<ForwardModel>(
            std::vector{step_off({1e-4, 3e-4, 1e-3, 3e-3, 1e-2})}, kCoils, kernels(name));
        // Five logarithms, the geometry, and the second coil's scale factor.
        std::vector<Parameter> solved;
        for (int i = 0; i < 5 + kElements; ++i) solved.push_back({i, i < 5});
        solved.push_back({16, false});
        const Predictor predictor(model, {{{0, 2, false}, {1, -1, false}}, {5, 5, 5}},
                                  {21, 3, 0, 3, 5, 15, 18}, solved);
        Values at{-2, -0.7, -2.3, 1.3, 1.5};
        at.insert(at.end(), kBird.begin(), kBird.end());
        at.push_back(1.1);
        const Values values(predictor.values(), 1.0);
        const int rows = predictor.data(), columns = predictor.parameters();
        REQUIRE(columns == static_cast<int>(at.size()));
        Values ahead(rows), behind(rows), jacobian(rows * columns);
        predictor.run(1, at.data(), values.data(), ahead.data(), jacobian.data());

        for (int column = 0; column < columns; ++column) {
            CAPTURE(name);
            CAPTURE(column);
            Values moved = at, found, expected;
            moved[column] = at[column] + 1e-4;
            predictor.run(1, moved.data(), values.data(), ahead.data(), nullptr);
            moved[column] = at[column] - 1e-4;
            predictor.run(1, moved.data(), values.data(), behind.data(), nullptr);
            for (int row = 0; row < rows; ++row) {
                found.push_back(jacobian[row * columns + column] / ahead[row]);
                expected.push_back((ahead[row] - behind[row]) / 2e-4 / ahead[row]);
            }
            // The transmitter's yaw turns a loop about its own axis, and changes nothing.
            found.push_back(0.01);
            expected.push_back(0.01);
            CHECK(relative_error(found, expected) < 1e-4);
        }
    }
}

TEST_CASE("instruction sets agree for any number of layers, near and far") {
    const System system = step_off({1e-4, 1e-3, 1e-2});
    const ForwardModel portable({system}, kCoils, kernels("portable"));
    for (const std::string& name : instruction_sets()) {
        const ForwardModel other({system}, kCoils, kernels(name));
        for (const int layers : {1, 2, 7, 8, 9, 33}) {
            Values conductivity = uniform(layers, -4, 1, layers);
            for (double& one : conductivity) one = std::pow(10, one);
            const Values thickness = uniform(layers - 1, 1, 30, layers);
            const Geometry geometry = layers % 2 ? kBird : Geometry{5, 0, 0, 0, -200};
            const auto run = [&](const ForwardModel& model) {
                Values primary(3), secondary(9), jacobian(9 * (2 * layers - 1));
                model.run({1, layers, conductivity.data(), thickness.data(), geometry.data()},
                          {{true, true}, {}},
                          {primary.data(), secondary.data(), nullptr, jacobian.data()});
                return std::array{secondary, jacobian};
            };
            CAPTURE(name);
            CAPTURE(layers);
            const auto found = run(other), expected = run(portable);
            for (const int part : {0, 1}) CHECK(relative_error(found[part], expected[part]) < 1e-6);
        }
    }
}

TEST_CASE("the FFT is the discrete Fourier transform at any length") {
    for (const int size : {16, 30, 97, 2 * 1009}) {
        const Values series = uniform(size, -1, 1, size);
        Values found, expected;
        const auto spectrum = RealFft(size)(series);
        for (int k = 0; k <= size / 2; k += 1 + size / 40) {
            std::complex<double> sum;
            for (int n = 0; n < size; ++n)
                sum += series[n] * std::polar(1.0, -2 * kPi * (k * n % size) / size);
            found.insert(found.end(), {spectrum.at(k).real(), spectrum[k].imag()});
            expected.insert(expected.end(), {sum.real(), sum.imag()});
        }
        CHECK(relative_error(found, expected) < 1e-10);
    }
}
