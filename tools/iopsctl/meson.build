iopsctl_sources = files(
  'attach.cpp',
  'batch.cpp',
  'capture.cpp',
  'commands.cpp',
  'complete.cpp',
  'doctor.cpp',
  'doctor_daemons.cpp',
  'doctor_machine.cpp',
  'doctor_network.cpp',
  'events.cpp',
  'export.cpp',
  'import.cpp',
  'main.cpp',
  'log.cpp',
  'manual.cpp',
  'masquerade.cpp',
  'parse.cpp',
  'prompt.cpp',
  'sheet.cpp',
  'shell.cpp',
  'status.cpp',
  'top.cpp',
  'views.cpp',
)
iopsctl_dependencies = [common, cpp.find_library('csv'), dependency('libedit', include_type: 'system')]

install_data('iopsctl.bash', rename: 'iopsctl', install_dir: get_option('datadir') / 'bash-completion/completions')
