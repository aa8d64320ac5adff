// Finds and decodes a .stm file where there is no Python, by the rules of aem/formats/text.py.
#pragma once

#include <string>
#include <vector>

#include "systems/stm.hpp"

namespace aem {

// As UTF-8, from UTF-8, UTF-16, UTF-32 or Windows-1252, with look-alike characters replaced.
std::string decode_text(const std::string& bytes);

System read_stm_file(const std::string& path, std::vector<std::string>& warnings);

}  // namespace aem
