// The files of page/, which embed_page.py builds into the program.
#pragma once

#include <map>
#include <string>

namespace iops::web {

/// By their path in a URL.
std::map<std::string, std::string> page_files();

}  // namespace iops::web
