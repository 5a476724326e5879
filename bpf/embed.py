#!/usr/bin/env python3
"""Turn a compiled BPF object into C++ source, so that the programs need no file at run time."""

import sys
from pathlib import Path


def main(name: str, source: str, target: str) -> None:
    numbers = ",".join(map(str, Path(source).read_bytes()))
    Path(target).write_text(
        '#include "common/linux/bpf_object.hpp"\n'
        f"alignas(8) static const uint8_t {name}_bytes[] = {{{numbers}}};\n"
        f"std::span<const uint8_t> iops::bpf_image::{name}() {{ return {name}_bytes; }}\n"
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
