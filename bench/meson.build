bench_programs = [
  executable(
    'microbench',
    'lookups.cpp',
    'stages.cpp',
    dependencies: [test_support, dependency('benchmark')],
    override_options: ['optimization=3'],
    build_by_default: false,
  ),
  executable('iops-load', 'load.cpp', dependencies: [common, pcap], override_options: ['optimization=2'], build_by_default: false),
  executable('iops-flood', 'flood.cpp', dependencies: [common, pcap], override_options: plain_code, build_by_default: false),
  custom_target(input: 'flood.c', output: 'flood.bpf.o', depfile: 'flood.d', command: compile_bpf),
]

alias_target('bench-programs', bench_programs)
