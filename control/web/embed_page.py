#!/usr/bin/env python3
"""Turn the page's files into C++ source, so that the page always suits the program that serves it."""

import sys
from pathlib import Path


def main(target: str, *sources: str) -> None:
    rows = "".join(f'{{"/{Path(name).name}", R"page({Path(name).read_text("utf-8")})page"}},\n' for name in sources)
    Path(target).write_text(
        '#include "control/web/files.hpp"\n'
        f"std::map<std::string, std::string> iops::web::page_files() {{ return {{\n{rows}}}; }}\n",
        "utf-8",
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
