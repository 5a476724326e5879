gtest = dependency('gtest_main')

test_support = declare_dependency(
  dependencies: [pipeline, control, dpdk_core],
  link_with: static_library(
    'test-support',
    'support/packet_builder.cpp',
    'support/rig.cpp',
    dependencies: [pipeline, control],
    override_options: plain_code,
    build_by_default: false,
  ),
)

unit_tests = executable(
  'unit-tests',
  'unit/bearer_test.cpp',
  'unit/config_test.cpp',
  'unit/model_test.cpp',
  'unit/packet_rules_test.cpp',
  'unit/ports_test.cpp',
  'unit/prefix_test.cpp',
  'unit/registry_test.cpp',
  'unit/scheduling_test.cpp',
  'unit/table_test.cpp',
  '../dataplane/ports/raised_queue.cpp',
  dependencies: [test_support, gtest, cpp.find_library('rapidcheck')],
  override_options: ['optimization=0'],
  build_by_default: false,
)
test_programs = [unit_tests]

if get_option('b_sanitize') == 'none'
  test_programs += executable(
    'table-stress-test',
    'table_stress_test.cpp',
    table_sources,
    include_directories: root,
    dependencies: [gtest, threads],
    cpp_args: ['-fsanitize=thread', '-g'],
    link_args: '-fsanitize=thread',
    override_options: plain_code,
    build_by_default: false,
  )
elif cpp.get_id() == 'clang'
  foreach name : ['packets', 'control_socket', 'sip_bodies', 'bearer_bodies', 'callbacks']
    test_programs += executable(
      'fuzz-' + name,
      'fuzz' / name + '.cpp',
      dependencies: [test_support, controller],
      link_args: '-fsanitize=fuzzer',
      build_by_default: false,
    )
  endforeach
endif

alias_target('test-programs', test_programs)
