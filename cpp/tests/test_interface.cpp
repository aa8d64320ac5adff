#include <aem/aem.h>

#include <filesystem>
#include <fstream>
#include <future>
#include <memory>
#include <string>

#include "helpers.hpp"

namespace {

namespace fs = std::filesystem;
using System = std::unique_ptr<aem_system, decltype(&aem_system_free)>;

const std::string kStm = R"(System Begin
 Transmitter Begin
  NumberOfTurns = 2
  PeakCurrent = 100
  LoopArea = 300
  BaseFrequency = 25
  WaveformDigitisingFrequency = 100000
  WaveformCurrent Begin
   -0.005 0
   -0.004 1
   -0.0001 1
   0 0
   0.015 0
  WaveformCurrent End
 Transmitter End
 Receiver Begin
  WindowWeightingScheme = AreaUnderCurve
  WindowTimes Begin
   0.0002 0.0004
   0.001 0.002
  WindowTimes End
  LowPassFilter Begin
   CutOffFrequency = 20000
   Order = 2
  LowPassFilter End
 Receiver End
 ForwardModelling Begin
  OutputType = dB/dt
  ZOutputScaling = 1000
 ForwardModelling End
System End
)";
const double kWaveform[] = {-0.005, 0, -0.004, 1, -0.0001, 1, 0, 0, 0.015, 0};
const double kWindows[] = {0.0002, 0.0004, 0.001, 0.002};
const aem_filter kFilter{20000, 2, 0};
constexpr std::size_t kRows = 3 * 2;

aem_system_spec same_spec() {
    aem_system_spec spec;
    aem_system_spec_init(&spec, sizeof spec);
    spec.base_frequency = 25;
    spec.waveform = kWaveform;
    spec.waveform_count = 5;
    spec.windows = kWindows;
    spec.window_count = 2;
    spec.filters = &kFilter;
    spec.filter_count = 1;
    spec.weighting = AEM_AREA_UNDER_CURVE;
    spec.moment = 60000;
    spec.sample_rate = 100000;
    spec.scale[2] = 1000;
    return spec;
}

System created() {
    const aem_system_spec spec = same_spec();
    aem_system* system;
    REQUIRE(aem_system_create(&spec, &system, nullptr) == AEM_OK);
    return {system, aem_system_free};
}

System read(const std::string& text, aem_status& status, aem_error& error) {
    const fs::path path =
        fs::temp_directory_path() / ("aem-" + std::to_string(std::random_device()()) + ".stm");
    std::ofstream(path, std::ios::binary) << text;
    aem_system* system;
    status = aem_system_read(path.u8string().c_str(), &system, &error);
    fs::remove(path);
    return {system, aem_system_free};
}

// Three-layer soundings. Every other one has a long offset, whose operator is made on first use.
struct Soundings {
    std::size_t count;
    Values conductivity = uniform(3 * count, 0.01, 0.5, 1),
           thickness = uniform(2 * count, 5, 40, 2);
    Values geometry = uniform(AEM_GEOMETRY_SIZE * count, 1, 5, 3);

    explicit Soundings(std::size_t size) : count(size) {
        for (std::size_t i = 0; i < count; ++i)
            geometry[i * AEM_GEOMETRY_SIZE + (i % 2 ? AEM_TXRX_DX : AEM_TX_HEIGHT)] += 50;
    }

    aem_status run(const aem_system* system, double* primary, double* secondary, int threads = 1,
                   aem_error* error = nullptr) const {
        return aem_forward(system, count, 3, conductivity.data(), thickness.data(), geometry.data(),
                           primary, secondary, threads, error);
    }

    Values secondary(const aem_system* system, int threads = 1) const {
        Values found(count * kRows, NAN);
        run(system, nullptr, found.data(), threads);
        return found;
    }
};

bool says(const aem_error& error, const char* words) {
    return std::string(error.message).find(words) != std::string::npos;
}

}  // namespace

TEST_CASE("a file and arrays give the same system") {
    aem_status status;
    aem_error error{"stale"};
    const System system = read(kStm, status, error);
    REQUIRE(status == AEM_OK);
    CHECK(std::string(error.message) + aem_system_warnings(system.get()) == "");
    CHECK(aem_system_window_count(system.get()) == 2);
    CHECK(std::equal(kWindows, kWindows + 4, aem_system_windows(system.get())));
    CHECK(Soundings(1).secondary(system.get()) == Soundings(1).secondary(created().get()));
    CHECK(aem_interface_version() == AEM_INTERFACE_VERSION);
}

TEST_CASE("threads share a system, and change no digit") {
    const Soundings some(40);
    const System system = created();
    std::vector<std::future<Values>> runs;
    for (int threads = 1; threads <= 4; ++threads)
        runs.push_back(std::async(std::launch::async,
                                  [&, threads] { return some.secondary(system.get(), threads); }));
    const Values expected = some.secondary(created().get());
    for (auto& run : runs) CHECK(run.get() == expected);
}

TEST_CASE("the Jacobians' columns are the derivatives that were asked for, in order") {
    const System system = created();
    Soundings some(1);
    const unsigned wanted = AEM_BY_THICKNESS | AEM_BY_GEOMETRY(AEM_RX_PITCH) |
                            AEM_BY_GEOMETRY(AEM_TXRX_DX) | AEM_BY_CONDUCTIVITY;
    const std::vector<double*> varied{&some.conductivity[0],       &some.conductivity[1],
                                      &some.conductivity[2],       &some.thickness[0],
                                      &some.thickness[1],          &some.geometry[AEM_TXRX_DX],
                                      &some.geometry[AEM_RX_PITCH]};
    const std::size_t columns = aem_column_count(wanted, 3);
    REQUIRE(columns == varied.size());
    Values ahead(3 + kRows), behind = ahead, jacobian(ahead.size() * columns, NAN);
    REQUIRE(aem_derivatives(system.get(), 1, 3, some.conductivity.data(), some.thickness.data(),
                            some.geometry.data(), wanted, nullptr, &ahead[3], &jacobian[0],
                            &jacobian[3 * columns], 1, nullptr) == AEM_OK);
    for (std::size_t column = 0; column < columns; ++column) {
        const double value = *varied[column];
        *varied[column] = value * 1.0001;
        some.run(system.get(), &ahead[0], &ahead[3]);
        *varied[column] = value * 0.9999;
        some.run(system.get(), &behind[0], &behind[3]);
        *varied[column] = value;
        Values found, expected;
        for (std::size_t row = 0; row < ahead.size(); ++row) {
            found.push_back(jacobian[row * columns + column] / ahead[row]);
            expected.push_back((ahead[row] - behind[row]) / (2e-4 * value) / ahead[row]);
        }
        CHECK(relative_error(found, expected) < 1e-4);
    }
}

TEST_CASE("a refused batch says which sounding, and writes nothing") {
    const System system = created();
    Soundings some(3);
    some.conductivity[7] = NAN;
    Values out(3 * kRows, 7.0);
    aem_error error;
    CHECK(some.run(system.get(), nullptr, out.data(), 2, &error) == AEM_BAD_INPUT);
    CHECK((says(error, "model 2") && says(error, "conductivity")));
    CHECK(out == Values(3 * kRows, 7.0));
}

TEST_CASE("wrong arguments are errors, not crashes") {
    const System owner = created();
    aem_system* s = owner.get();
    const double one[] = {0.1}, place[AEM_GEOMETRY_SIZE] = {30};
    double out[kRows];
    aem_error e;
    const auto refused = [&](aem_status status, const char* words) {
        return status == AEM_BAD_INPUT && says(e, words);
    };
    CHECK(aem_forward(s, 1, 1, one, nullptr, place, nullptr, out, 1, &e) == AEM_OK);
    CHECK(aem_forward(s, 0, 1, nullptr, nullptr, nullptr, nullptr, nullptr, 1, &e) == AEM_OK);
    CHECK(refused(aem_forward(nullptr, 1, 1, one, one, place, out, out, 1, &e), "system is NULL"));
    CHECK(refused(aem_forward(s, 1, 2, one, nullptr, place, out, out, 1, &e), "thickness is NULL"));
    CHECK(refused(aem_forward(s, 1, 1, one, one, place, out, nullptr, 1, &e), "secondary is NULL"));
    CHECK(refused(aem_forward(s, 1, 0, one, one, place, out, out, 1, &e), "layers is 0"));
    CHECK(refused(aem_forward(s, size_t(-1), 1, one, one, place, out, out, 1, &e), "count is"));
    CHECK(refused(aem_forward(s, 1, 1, one, one, place, out, out, 0, &e), "threads is 0"));
    for (const unsigned wanted : {AEM_BY_CONDUCTIVITY, ~0u})
        CHECK(refused(
            aem_derivatives(s, 1, 1, one, one, place, wanted, out, out, nullptr, nullptr, 1, &e),
            wanted == ~0u ? "does not exist" : "secondary_jacobian is NULL"));
    CHECK(aem_column_count(~0u, 3) + aem_column_count(1, 0) + aem_system_window_count(nullptr) ==
          0);

    const auto with = [&](auto member, auto value) {
        aem_system_spec spec = same_spec();
        spec.*member = value;
        return aem_system_create(&spec, &s, &e);
    };
    CHECK(refused(with(&aem_system_spec::size, 0u), "aem_system_spec_init"));
    CHECK(refused(with(&aem_system_spec::windows, nullptr), "windows is NULL"));
    CHECK(refused(with(&aem_system_spec::waveform_count, size_t(-1)), "waveform_count"));
    CHECK(refused(with(&aem_system_spec::output, 2), "output is 2"));
    CHECK(refused(with(&aem_system_spec::base_frequency, NAN), "base frequency"));
    CHECK(refused(aem_system_read("no-such.stm", &s, &e), "no-such.stm: cannot be read"));
    CHECK(refused(aem_system_read(".", &s, &e), "cannot be read"));
    CHECK(refused(aem_system_read(nullptr, &s, &e), "path is NULL"));
    CHECK(s == nullptr);
}

TEST_CASE("a long message is cut between characters") {
    std::string text = kStm, word;
    for (int i = 0; i < 600; ++i) word += "\xC2\xB5";
    for (const char* shift : {"", "x"}) {
        aem_status status;
        aem_error error;
        read(std::string(text).replace(text.find("dB/dt"), 5, shift + word), status, error);
        const std::string message = error.message;
        CHECK((status == AEM_BAD_INPUT && message.size() > 1000 && message.back() == '\xB5'));
    }
}

TEST_CASE("a damaged file is read or refused with its name") {
    std::mt19937 random(0);
    int refusals = 0;
    for (int trial = 0; trial < 150; ++trial) {
        std::string text = kStm;
        for (int edit = 0; edit < 4; ++edit)
            text.replace(random() % text.size(), random() % 4, random() % 3, char(random()));
        if (trial % 10 == 0) text.insert(0, "\xFF\xFE\0\0", trial % 20 ? 2 : 4);
        aem_status status;
        aem_error error;
        const System system = read(text, status, error);
        refusals += !system;
        CAPTURE(error.message);
        CHECK((system ? status == AEM_OK : status == AEM_BAD_INPUT && says(error, ".stm")));
    }
    CHECK(refusals > 75);
}

TEST_CASE("chargeable layers have their derivatives, on any threads, and none is exact") {
    const System system = created();
    const Soundings some(20);
    Values m(60, 0.0);
    const Values tau = uniform(60, 1e-4, 1e-3, 4), c = uniform(60, 0.3, 0.6, 5);
    const aem_polarisation layers{m.data(), tau.data(), c.data()};
    const auto secondary = [&](int threads) {
        Values found(some.count * kRows, NAN);
        aem_forward_chargeable(system.get(), some.count, 3, some.conductivity.data(),
                               some.thickness.data(), &layers, some.geometry.data(), nullptr,
                               found.data(), threads, nullptr);
        return found;
    };
    CHECK(secondary(1) == some.secondary(system.get()));
    for (std::size_t i = 0; i < m.size(); ++i) m[i] = 0.1 + 0.003 * static_cast<double>(i);
    const Values before = secondary(3);
    CHECK(before == secondary(1));

    const unsigned wanted =
        AEM_BY_THICKNESS | AEM_BY_CHARGEABILITY | AEM_BY_GEOMETRY(AEM_TX_HEIGHT);
    REQUIRE(aem_column_count(wanted, 3) == 6);
    Values values(kRows), jacobian(kRows * 6);
    aem_error error;
    const auto derive = [&](const aem_polarisation* given) {
        return aem_derivatives_chargeable(system.get(), 1, 3, some.conductivity.data(),
                                          some.thickness.data(), given, some.geometry.data(),
                                          wanted, nullptr, values.data(), nullptr, jacobian.data(),
                                          1, &error);
    };
    REQUIRE(derive(&layers) == AEM_OK);
    m[0] += 1e-6;
    const Values after = secondary(1);
    for (std::size_t row = 0; row < kRows; ++row)
        CHECK((after[row] - before[row]) / 1e-6 / jacobian[row * 6 + 2] ==
              doctest::Approx(1).epsilon(1e-3));
    CHECK(derive(nullptr) == AEM_BAD_INPUT);
    m[1] = 300;
    CHECK(derive(&layers) == AEM_BAD_INPUT);
    CHECK(std::string(error.message).find("chargeability of layer 2") != std::string::npos);
}

TEST_CASE("coil pairs over a perfect conductor see their images") {
    aem_coil_pair pairs[] = {{1e5, 8, AEM_COPLANAR}, {1e5, 8, AEM_VERTICAL_COPLANAR}};
    aem_system* made;
    REQUIRE(aem_system_create_pairs(pairs, 2, &made, nullptr) == AEM_OK);
    const System system(made, aem_system_free);
    CHECK(aem_system_pair_count(made) == 2);
    CHECK(aem_system_pair_count(created().get()) == 0);
    const double conductivity = 1e6, geometry[AEM_GEOMETRY_SIZE] = {30};
    double found[4];
    REQUIRE(aem_forward(made, 1, 1, &conductivity, nullptr, geometry, nullptr, found, 1, nullptr) ==
            AEM_OK);
    const double distance = std::hypot(60, 8), image = 1e6 * std::pow(8 / distance, 3);
    CHECK(found[0] == doctest::Approx(image * (3 * std::pow(60 / distance, 2) - 1)).epsilon(1e-3));
    CHECK(found[1] == doctest::Approx(image).epsilon(1e-3));
    CHECK(std::abs(found[2]) < 1e-3 * found[0]);
    pairs[1].orientation = 3;
    CHECK(aem_system_create_pairs(pairs, 2, &made, nullptr) == AEM_BAD_INPUT);
}

TEST_CASE("a polygon of many sides is a circle") {
    const double pi = std::acos(-1.0);
    Values vertices;
    for (int i = 0; i < 200; ++i)
        vertices.insert(vertices.end(), {20 * std::cos(i * pi / 100), 20 * std::sin(i * pi / 100)});
    const auto secondary = [](const aem_system_spec& spec) {
        aem_system* made;
        REQUIRE(aem_system_create(&spec, &made, nullptr) == AEM_OK);
        return Soundings(1).secondary(System(made, aem_system_free).get()).back();
    };
    aem_system_spec circle = same_spec(), polygon = same_spec();
    circle.loop_radius = 20;
    polygon.loop_vertices = vertices.data();
    polygon.vertex_count = 200;
    CHECK(secondary(polygon) / secondary(circle) == doctest::Approx(1).epsilon(1e-3));
    CHECK(secondary(polygon) != secondary(same_spec()));
}
