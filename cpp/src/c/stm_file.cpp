#include "stm_file.hpp"

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <optional>

#include "common/error.hpp"

namespace aem {
namespace {

namespace fs = std::filesystem;

constexpr std::uintmax_t kMaxBytes = 1 << 30;
constexpr char32_t kUnknown = 0xFFFD;

void append(std::string& text, char32_t code) {
    if (code == 0xA0 || code == 0x202F) code = ' ';
    if (code == 0x2212) code = '-';
    if (code == 0x200B || code == 0xFEFF || code == 0x1A) return;
    if (code > 0x10FFFF || (code >= 0xD800 && code < 0xE000)) code = kUnknown;
    const int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);
    text += static_cast<char>(more ? (0xFF80 >> more) | (code >> 6 * more) : code);
    for (int i = more - 1; i >= 0; --i) text += static_cast<char>(0x80 | (code >> 6 * i & 0x3F));
}

std::string from_wide(const std::string& bytes, std::size_t width, bool big_endian) {
    const auto unit = [&](std::size_t at) {
        char32_t code = 0;
        for (std::size_t i = 0; i < width && at + width <= bytes.size(); ++i)
            code = code << 8 |
                   static_cast<unsigned char>(bytes[at + (big_endian ? i : width - 1 - i)]);
        return code;
    };
    std::string text;
    for (std::size_t at = 0; at + width <= bytes.size(); at += width) {
        char32_t code = unit(at);
        if (width == 2 && code >> 10 == 0x36 && unit(at + 2) >> 10 == 0x37)
            code = 0x10000 + ((code & 0x3FF) << 10 | (unit(at += 2) & 0x3FF));
        append(text, code);
    }
    return text;
}

// A byte that is not UTF-8 is taken as Windows-1252, of which the letters and the space are kept.
std::string from_narrow(const std::string& bytes) {
    std::string text;
    for (std::size_t at = 0; at < bytes.size();) {
        const unsigned char first = bytes[at++];
        const std::size_t more = (first >= 0xC2) + (first >= 0xE0) + (first >= 0xF0);
        char32_t code = first & 0x3F >> more;
        std::size_t got = 0;
        for (; got < more && (bytes[at + got] & 0xC0) == 0x80; ++got)
            code = code << 6 | (bytes[at + got] & 0x3F);
        const bool is_utf8 = more && got == more;
        at += is_utf8 ? more : 0;
        append(text, is_utf8 ? code : first >= 0x80 && first < 0xA0 ? kUnknown : char32_t{first});
    }
    return text;
}

// The path, or the one path that differs from it only in letter case.
std::optional<fs::path> existing(const fs::path& path) {
    std::error_code ignored;
    if (path.empty() || fs::exists(path, ignored)) return path;
    const auto parent = path.parent_path() == path ? std::nullopt : existing(path.parent_path());
    if (!parent) return {};
    if (path.filename() == ".." || path.filename() == ".") return *parent / path.filename();
    std::vector<fs::path> matches;
    for (const auto& one : fs::directory_iterator(parent->empty() ? "." : *parent, ignored))
        if (lower(one.path().filename().u8string()) == lower(path.filename().u8string()))
            matches.push_back(*parent / one.path().filename());
    return matches.size() == 1 ? std::optional(matches[0]) : std::nullopt;
}

Block read_blocks(const fs::path& path) {
    const std::string name = from_narrow(path.u8string());
    std::error_code fault;
    const std::uintmax_t size = fs::file_size(path, fault);
    if (fault) throw InputError(name + ": cannot be read: " + fault.message() + "; check the path");
    if (size > kMaxBytes) throw InputError(name + ": this is too large to be a system's file");
    std::string bytes(static_cast<std::size_t>(size), '\0');
    if (!std::ifstream(path, std::ios::binary).read(bytes.data(), std::streamsize(size)))
        throw InputError(name + ": cannot be read; check its permissions");
    const std::string text = decode_text(bytes);
    if (std::count(text.begin(), text.end(), '\0') > std::max(2.0, 0.02 * text.size()))
        throw InputError(name + ": this is not a text file; unpack it, or export it as text");
    return parse_blocks(text, name);
}

}  // namespace

std::string decode_text(const std::string& bytes) {
    const auto starts = [&](const char* mark, std::size_t size) {
        return bytes.compare(0, size, mark, size) == 0;
    };
    if (starts("\xFF\xFE\0\0", 4) || starts("\0\0\xFE\xFF", 4))
        return from_wide(bytes, 4, bytes[0] == 0);
    if (starts("\xFF\xFE", 2) || starts("\xFE\xFF", 2))
        return from_wide(bytes, 2, bytes[0] == '\xFE');
    // Without a mark, UTF-16 shows in that every other byte is zero.
    const std::size_t size = std::min<std::size_t>(bytes.size(), 4096);
    double zeros[2] = {0, 0};
    for (std::size_t i = 0; i < size; ++i) zeros[i % 2] += bytes[i] == 0;
    const auto [fewer, more] = std::minmax(zeros[0], zeros[1]);
    if (more > 0.4 * size && fewer < 0.02 * size) return from_wide(bytes, 2, zeros[0] > zeros[1]);
    return from_narrow(bytes);
}

System read_stm_file(const std::string& path, std::vector<std::string>& warnings) {
    const fs::path file = fs::u8path(path);
    const auto load = [&](const Block& block, const Entry& entry) {
        std::string name = entry.value;
        name.erase(std::remove(name.begin(), name.end(), '"'), name.end());
        std::replace(name.begin(), name.end(), '\\', '/');
        const fs::path given = fs::u8path(name), beside = file.parent_path() / given;
        for (const fs::path& one : {beside, given})
            if (const auto found = existing(one)) return read_blocks(*found);
        throw InputError(block.place(entry.line) + "the waveform file " +
                         from_narrow(beside.u8string()) + " does not exist; check the path");
    };
    return read_stm(read_blocks(file), load, warnings);
}

}  // namespace aem
