config_folder = get_option('prefix') / get_option('sysconfdir') / 'iops'
paths = {
  'bindir': get_option('prefix') / get_option('bindir'),
  'config': config_folder / 'iops.toml',
  'attach_options': config_folder / 'attach.conf',
}
foreach name : ['iops-attach@', 'iops-control', 'iops-dataplane']
  configure_file(input: name + '.service.in', output: name + '.service', configuration: paths, install_dir: get_option('unit_dir'))
endforeach
install_man('iops-control.8', 'iops-dataplane.8', 'iops-ue.1')
install_data('iops.sysusers', rename: 'iops-forwarder.conf', install_dir: 'lib/sysusers.d')
install_data('60-iops-vfio.rules', install_dir: get_option('unit_dir') / '../../udev/rules.d')
install_data('iops-alerts.yml', 'keepalived.conf', install_dir: get_option('datadir') / 'iops-forwarder')
install_data('iops-keepalived', install_dir: get_option('libexecdir') / 'iops-forwarder')
foreach file : files('attach.conf', 'iops.toml')
  meson.add_install_script('install-config', file, config_folder)
endforeach
