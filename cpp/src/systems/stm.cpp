#include "systems/stm.hpp"

#include <algorithm>
#include <sstream>

#include "common/error.hpp"

namespace aem {
namespace {

class StmReader {
public:
    StmReader(const FileLoader& load, std::vector<std::string>& warnings)
        : load_(load), warnings_(warnings) {}

    System read(const Block& top) {
        if (const Entry* name = top.find("Name")) system_.name = name->value;
        top.find("Frequencies") ? read_pairs(top) : read_time_domain(top);
        try {
            validate(system_);
        } catch (const InputError& error) {
            throw InputError(top.place(0) + error.what());
        }
        return system_;
    }

private:
    void read_pairs(const Block& top) {
        expect(top, {"Name", "Type", "Frequencies", "Separations", "Orientations"});
        if (const Entry* type = top.find("Type")) top.choice(*type, {"Frequency Domain"});
        const auto frequencies = top.numbers(top.require("Frequencies"));
        const auto separations = top.numbers(top.require("Separations"));
        const Entry& entry = top.require("Orientations");
        std::string words = entry.value;
        std::replace(words.begin(), words.end(), ',', ' ');
        std::istringstream stream(words);
        std::vector<int> axes;
        for (std::string word; stream >> word;)
            axes.push_back(top.choice({entry.key, word, entry.line}, {"VCX", "VCP", "HCP"}));
        if (axes.empty() || frequencies.size() != axes.size() || separations.size() != axes.size())
            throw InputError(top.place(entry.line) + "there are " +
                             std::to_string(frequencies.size()) + " frequencies, " +
                             std::to_string(separations.size()) + " separations and " +
                             std::to_string(axes.size()) +
                             " orientations; give one of each for every coil pair");
        for (std::size_t i = 0; i < axes.size(); ++i)
            system_.pairs.push_back({frequencies[i], separations[i], axes[i]});
    }

    void read_time_domain(const Block& top) {
        expect(top, {"Name", "Type", "Transmitter", "Receiver", "ForwardModelling",
                     "ReferenceGeometry"});
        if (const Entry* type = top.find("Type")) top.choice(*type, {"Time Domain"});
        read_transmitter(top.require_block("Transmitter"));
        read_receiver(top.require_block("Receiver"));
        read_modelling(top.require_block("ForwardModelling"));
        if (system_.normalisation != Normalisation::kNone) {
            const Block& block = top.require_block("ReferenceGeometry");
            expect(block, {kElementNames.begin(), kElementNames.end()});
            for (int i = 0; i < kElements; ++i)
                system_.reference_geometry[i] = number_or(block, kElementNames[i], 0);
        }
    }

    void expect(const Block& block, const std::vector<std::string>& known) {
        for (auto& warning : block.unknown(known)) warnings_.push_back(std::move(warning));
        for (const Entry& entry : block.entries)
            if (entry.key.empty())
                warnings_.push_back(
                    block.place(entry.line) + "'" + entry.value +
                    "' has no effect; write 'Key = value', or start a comment with //");
    }

    static double number_or(const Block& block, const std::string& key, double fallback) {
        const Entry* entry = block.find(key);
        return entry ? block.number(*entry) : fallback;
    }

    static double positive(const Block& block, const std::string& key) {
        const Entry& entry = block.require(key);
        const double value = block.number(entry);
        if (value <= 0)
            throw InputError(block.place(entry.line) + key + " is " + entry.value +
                             "; it must be positive");
        return value;
    }

    static std::vector<std::array<double, 2>> pairs(const Block& block, const char* meaning) {
        std::vector<std::array<double, 2>> rows;
        for (const Entry& entry : block.entries) {
            if (!entry.key.empty()) continue;
            const std::vector<double> row = block.numbers(entry);
            if (row.size() != 2)
                throw InputError(block.place(entry.line) + "the row has " +
                                 std::to_string(row.size()) + " numbers; give two, " + meaning);
            rows.push_back({row[0], row[1]});
        }
        return rows;
    }

    void read_transmitter(const Block& block) {
        expect(block, {"NumberOfTurns", "PeakCurrent", "LoopArea", "BaseFrequency",
                       "WaveformDigitisingFrequency", "WaveformCurrent", "WaveformReceived"});
        system_.moment = positive(block, "NumberOfTurns") *
                         block.number(block.require("PeakCurrent")) * positive(block, "LoopArea");
        system_.base_frequency = positive(block, "BaseFrequency");
        system_.sample_rate = positive(block, "WaveformDigitisingFrequency");

        const Block* received = block.find_block("WaveformReceived");
        if (received && block.find_block("WaveformCurrent"))
            throw InputError(block.place(received->line) +
                             "there is both a WaveformCurrent and a WaveformReceived; keep one");
        system_.waveform_is_derivative = received != nullptr;
        const Block& waveform = received ? *received : block.require_block("WaveformCurrent");
        for (auto& warning : waveform.unknown({"File"})) warnings_.push_back(std::move(warning));
        const Entry* file = waveform.find("File");
        system_.waveform =
            pairs(file ? load_(waveform, *file) : waveform, "the time and the current");
        // It is the voltage that the pulse induces in a receiver coil: minus the current's slope.
        if (received)
            for (auto& point : system_.waveform) point[1] = 0.0 - point[1];
    }

    void read_receiver(const Block& block) {
        expect(block, {"NumberOfWindows", "WindowWeightingScheme", "WindowTimes", "TimeShift",
                       "LowPassFilter"});
        system_.weighting = static_cast<Weighting>(block.choice(
            block.require("WindowWeightingScheme"), {"Boxcar", "AreaUnderCurve", "LinearTaper"}));
        system_.windows = pairs(block.require_block("WindowTimes"), "the window's start and end");
        const Entry* count = block.find("NumberOfWindows");
        if (count && block.number(*count) != static_cast<double>(system_.windows.size()))
            throw InputError(block.place(count->line) + "NumberOfWindows is " + count->value +
                             " but WindowTimes has " + std::to_string(system_.windows.size()) +
                             " rows; make them agree");
        const double shift = number_or(block, "TimeShift", 0);
        for (auto& [start, end] : system_.windows) {
            start += shift;
            end += shift;
        }

        const Block* filter = block.find_block("LowPassFilter");
        if (!filter) return;
        expect(*filter, {"CutOffFrequency", "Order"});
        if (!filter->find("CutOffFrequency") && !filter->find("Order")) return;
        const auto cutoffs = filter->numbers(filter->require("CutOffFrequency"));
        const auto orders = filter->numbers(filter->require("Order"));
        if (cutoffs.size() != orders.size())
            throw InputError(block.place(filter->line) + "LowPassFilter has " +
                             std::to_string(cutoffs.size()) + " cut-off frequencies and " +
                             std::to_string(orders.size()) + " orders; give one order for each");
        for (std::size_t i = 0; i < cutoffs.size(); ++i)
            system_.filters.push_back({cutoffs[i], orders[i], false});
    }

    void read_modelling(const Block& block) {
        // The last two tune ga-aem's numerics. Here accuracy is set by fixed tolerances instead.
        expect(block, {"ModellingLoopRadius", "OutputType", "XOutputScaling", "YOutputScaling",
                       "ZOutputScaling", "SecondaryFieldNormalisation", "SaveDiagnosticFiles",
                       "FrequenciesPerDecade", "NumberOfAbsiccaInHankelTransformEvaluation"});
        system_.loop_radius = number_or(block, "ModellingLoopRadius", 0);
        system_.output =
            static_cast<Output>(block.choice(block.require("OutputType"), {"B", "dB/dt"}));
        system_.scale = {number_or(block, "XOutputScaling", 1),
                         number_or(block, "YOutputScaling", 1),
                         number_or(block, "ZOutputScaling", 1)};
        if (const Entry* entry = block.find("SecondaryFieldNormalisation"))
            system_.normalisation =
                static_cast<Normalisation>(block.choice(*entry, {"none", "PPM", "PPMPEAKTOPEAK"}));
        if (const Entry* entry = block.find("SaveDiagnosticFiles"); entry && block.flag(*entry))
            warnings_.push_back(block.place(entry->line) +
                                "SaveDiagnosticFiles is not supported; no such files are written");
    }

    const FileLoader& load_;
    std::vector<std::string>& warnings_;
    System system_;
};

}  // namespace

System read_stm(const Block& file, const FileLoader& load, std::vector<std::string>& warnings) {
    return StmReader(load, warnings).read(file.require_block("System"));
}

}  // namespace aem
