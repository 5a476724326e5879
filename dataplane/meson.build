table_sources = files('table/segment.cpp', 'table/writer.cpp')
table = declare_dependency(
  include_directories: root,
  link_with: static_library('table', table_sources, include_directories: root),
)

# DPDK is linked statically. Its drivers then reach thread-local data without a call for each packet, and the
# linker can put in the mends of ports/driver_hooks.hpp. Everything that DPDK itself needs stays a shared library.
dpdk_shared = dependency('libdpdk', version: '>= 22.11', include_type: 'system')
dpdk_headers = dpdk_shared.partial_dependency(compile_args: true, includes: true)
dpdk_static_flags = run_command(find_program('pkg-config'), '--static', '--libs', 'libdpdk', check: true).stdout().split()
dpdk_archives = []
dpdk_needs = ['-L' + dpdk_shared.get_variable('libdir'), '-latomic']
foreach flag : dpdk_static_flags
  if flag.startswith('-l:librte_')
    kind = flag.split('_')[1]
    if kind not in ['baseband', 'compress', 'crypto', 'dma', 'event', 'raw', 'regex', 'vdpa']
      dpdk_archives += flag
    endif
  elif flag.startswith('-l') and not flag.startswith('-lrte_') and not flag.endswith('-rdmav34')
    dpdk_needs += flag
  endif
endforeach
dpdk_static = declare_dependency(
  dependencies: dpdk_headers,
  link_args: ['-Wl,--whole-archive,' + ','.join(dpdk_archives) + ',--no-whole-archive'] + dpdk_needs,
)
# Buffers and hashing with no driver, for tests and benchmarks.
dpdk_core_archives = []
foreach name : ['argparse', 'eal', 'hash', 'kvargs', 'log', 'mbuf', 'mempool', 'mempool_ring', 'net', 'pmu', 'rcu', 'ring', 'telemetry']
  archive = '-l:librte_@0@.a'.format(name)
  if archive in dpdk_archives  # argparse, log and pmu came after 22.11
    dpdk_core_archives += archive
  endif
endforeach
dpdk_core = declare_dependency(
  dependencies: dpdk_headers,
  link_args: ['-Wl,--whole-archive,' + ','.join(dpdk_core_archives) + ',--no-whole-archive'] + dpdk_needs,
)

pipeline_sources = files(
  'packet/transport.cpp',
  'pipeline.cpp',
  'stages/classify.cpp',
  'stages/copies/map.cpp',
  'stages/copies/straight.cpp',
  'stages/copies/tunnel.cpp',
  'stages/parse.cpp',
  'stages/receive.cpp',
  'stages/replicate.cpp',
  'stages/simd/loops.cpp',
  'stages/slow_path/host.cpp',
  'stages/slow_path/icmp.cpp',
  'stages/standby.cpp',
  'stages/transmit.cpp',
  'state/capture.cpp',
  'state/class_queue.cpp',
  'state/egress.cpp',
  'state/host_rings.cpp',
)
# One translation unit for the packet path, so that its stages inline into each other as they would with LTO.
pipeline = declare_dependency(
  dependencies: [common, table, dpdk_headers, pcap],
  link_with: static_library(
    'pipeline',
    pipeline_sources,
    dependencies: [common, table, dpdk_headers, pcap],
    cpp_args: ['-falign-functions=64', '-falign-loops=32'],  # so that an edit elsewhere does not change their speed
    override_options: ['unity=on'],
  ),
)

# As optimised as the pipeline, but apart from it: libxdp's headers clash with libpcap's.
xdp_socket_dependencies = [common, dpdk_headers, dependency('libxdp', include_type: 'system')]
xdp_socket = declare_dependency(
  dependencies: xdp_socket_dependencies,
  link_with: static_library('xdp-socket', 'ports/xdp_socket.cpp', dependencies: xdp_socket_dependencies),
)

dataplane_sources = files(
  'daemon/explain.cpp',
  'daemon/forwarder.cpp',
  'daemon/health.cpp',
  'daemon/heard.cpp',
  'daemon/raised.cpp',
  'daemon/report.cpp',
  'daemon/service.cpp',
  'daemon/succession.cpp',
  'daemon/worker.cpp',
  'main.cpp',
  'ports/buffer_pool.cpp',
  'ports/cycle_rate.cpp',
  'ports/device.cpp',
  'ports/device_port.cpp',
  'ports/driver_hooks.cpp',
  'ports/eal.cpp',
  'ports/flow_rules.cpp',
  'ports/interface_outlet.cpp',
  'ports/link.cpp',
  'ports/memberships.cpp',
  'ports/next_hops.cpp',
  'ports/port.cpp',
  'ports/raised_queue.cpp',
  'ports/rss.cpp',
  'ports/tap.cpp',
  'ports/xdp_port.cpp',
  'ports/xdp_program.cpp',
)

# Each function that ports/driver_hooks.cpp or cycle_rate.cpp wraps, with the parts of DPDK whose calls must be caught.
dpdk_hooks = {
  'get_tsc_freq': ['eal'],
  'memif_free_regions': ['net_memif'],
  'poll': ['net_af_packet', 'net_af_xdp'],
  'send': ['net_af_xdp'],
}
dataplane_link_args = []
foreach function, parts : dpdk_hooks
  archives = []
  foreach part : parts
    archives += dpdk_shared.get_variable('libdir') / 'librte_@0@.a'.format(part)
  endforeach
  dataplane_link_args += '-Wl,--wrap=' + function
  dataplane_sources += custom_target(
    input: archives,
    output: function + '_is_hooked.h',  # empty; as a header, it comes before the program
    command: [find_program('ports/check-hook'), function, '@INPUT@'],
    capture: true,
  )
endforeach
if dpdk_shared.version().version_compare('>= 25.12')
  warning('The mends in dataplane/ports/driver_hooks.hpp have been checked only up to DPDK 25.11.')
endif
