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
]

alias_target('bench-programs', bench_programs)
