control_dependencies = [
  common,
  table,
  systemd,
  dependency('libmicrohttpd'),
  dependency('sqlite3'),
  dependency('tbb'),
  dependency('zlib'),
]

control = declare_dependency(
  dependencies: control_dependencies,
  link_with: static_library(
    'control',
    'api.cpp',
    'dataplane_link.cpp',
    'events.cpp',
    'keeper.cpp',
    'methods.cpp',
    'metrics.cpp',
    'publisher.cpp',
    'records.cpp',
    'registry.cpp',
    'registry_links.cpp',
    'store.cpp',
    dependencies: control_dependencies,
    override_options: control_code,
  ),
)
