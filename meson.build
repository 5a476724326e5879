project(
  'iops-forwarder',
  ['c', 'cpp'],
  version: '0.2.0',
  license: 'Apache-2.0',
  meson_version: '>= 1.0',
  default_options: ['cpp_std=gnu++20', 'buildtype=release', 'warning_level=2', 'b_ndebug=if-release', 'sysconfdir=/etc', 'unity=on', 'unity_size=100'],
)

cpp = meson.get_compiler('cpp')
add_project_arguments(
  '-DIOPS_VERSION="@0@"'.format(meson.project_version()),
  '-Wshadow',
  '-Wnon-virtual-dtor',
  language: 'cpp',
)
if host_machine.cpu_family() == 'x86_64'
  # DPDK's own flags would tune for Nehalem, which splits every unaligned 256-bit load and store in two.
  add_project_arguments('-march=x86-64-v2', '-mtune=generic', language: 'cpp')
endif
root = include_directories('.')
# Code that no packet runs through needs less optimisation, which makes the build quicker.
plain_code = get_option('optimization') == '3' ? ['optimization=1'] : []
control_code = get_option('optimization') == '3' ? ['optimization=2'] : []

threads = dependency('threads')
fmt = dependency('fmt')
systemd = dependency('libsystemd')
pcap = dependency('libpcap', include_type: 'system')

subdir('bpf')
subdir('common')
subdir('dataplane')
subdir('control')
subdir('tools/iopsctl')
subdir('etc')
install_subdir('docs', strip_directory: true, install_dir: get_option('datadir') / 'doc/iops-forwarder')

# The programs are defined here, so that they land at the top of the build folder.
iops_dataplane = executable(
  'iops-dataplane',
  dataplane_sources,
  dependencies: [pipeline, xdp_socket, dpdk_static, systemd],
  link_args: dataplane_link_args,
  override_options: plain_code,
  install: true,
)
iops_control = executable('iops-control', 'control/main.cpp', dependencies: controller, override_options: plain_code, install: true)
iopsctl = executable('iopsctl', iopsctl_sources, dependencies: iopsctl_dependencies, override_options: plain_code, install: true)
executable(
  'iops-ue',
  'tools/ue/broadcast.cpp',
  'tools/ue/main.cpp',
  'tools/ue/media.cpp',
  'tools/ue/own_addresses.cpp',
  'tools/ue/signalling.cpp',
  dependencies: control,
  override_options: plain_code,
  install: true,
)

custom_target(
  output: 'iopsctl.1',
  command: [iopsctl, '__manual'],
  capture: true,
  install: true,
  install_dir: get_option('mandir') / 'man1',
)

if get_option('tests')
  subdir('tests')
  subdir('bench')
endif
