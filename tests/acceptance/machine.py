"""Debian under QEMU, with its own kernel and systemd, and no way out to any network. It has the release of the system
that runs it, and the architecture of the package.

    python3 machine.py FOLDER PACKAGE    makes the machine's disk, unless the folder has one for the same dependencies
"""

import hashlib
import platform
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

RELEASE = platform.freedesktop_os_release()["VERSION_CODENAME"]
KERNEL = {"bookworm": "6.1.", "trixie": "6.12."}[RELEASE]
BASE = "systemd-sysv udev dbus kmod procps sudo iproute2 socat driverctl"
# QEMU's command, and the kernel's arguments.
BOARDS = {
    "amd64": (
        "qemu-system-x86_64 -machine q35,sata=off,smbus=off -cpu Nehalem -device intel-iommu,intremap=on",
        "console=ttyS0 intel_iommu=on iommu=pt",
    ),
    "arm64": ("qemu-system-aarch64 -machine virt -cpu cortex-a72", "console=ttyAMA0"),
}
# Two NICs with a cable between them, and to nothing else: the core's, and one for DPDK.
NICS = ("virtio-net-pci,addr=10", "e1000,addr=11")

# Runs each script that comes over the serial port, and answers with its status and output. Both end with a NUL.
AGENT = """#!/bin/bash
exec 3<>/dev/virtio-ports/test
printf '0\\0ready\\0' >&3
while IFS= read -r -d '' script <&3; do
    bash -eo pipefail -c "$script" </dev/null >/run/agent.out 2>&1 3>&-
    printf '%s\\0%s\\0' $? "$(</run/agent.out)" >&3
done
"""
AGENT_UNIT = """[Unit]
After=multi-user.target dev-virtio\\x2dports-test.device
Wants=dev-virtio\\x2dports-test.device
[Service]
ExecStart=/usr/local/sbin/agent
"""


def make_disk(folder, package):
    """For another architecture than ours, the kernel must be able to run its programs: see tools/test-platforms."""
    architecture = subprocess.check_output(["dpkg-deb", "--field", package, "Architecture"], text=True).strip()
    needs = subprocess.check_output(["dpkg-deb", "--show", "--showformat=${Depends}, ${Recommends}", package])
    key = hashlib.sha256(needs + f"{RELEASE} {architecture}".encode() + Path(__file__).read_bytes()).hexdigest()
    stamp = folder / "made-for"
    if stamp.exists() and stamp.read_text() == key:
        return
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as work:
        root, files = Path(work, "root"), Path(work, "files")
        for name, text in {
            "usr/local/sbin/agent": AGENT,
            "etc/systemd/system/agent.service": AGENT_UNIT,
            "etc/fstab": "/dev/vda / ext4 defaults 0 0\n",
            "etc/apt/apt.conf.d/offline": "Acquire::Retries 0;\n",
            "etc/hosts": "127.0.0.1 localhost site\n",
            "etc/sudoers.d/operator": "fieldwork ALL=(ALL) NOPASSWD: ALL\n",
            "etc/initramfs-tools/conf.d/small": "MODULES=list\nCOMPRESS=gzip\n",
            "usr/share/initramfs-tools/modules.d/disk": "virtio_pci\nvirtio_blk\next4\ncrc32c_generic\n",
        }.items():
            (files / name).parent.mkdir(parents=True, exist_ok=True)
            (files / name).write_text(text)
        # Emulation would take minutes to unpack the libraries that the two packages name, so that is done here.
        apt = 'APT_CONFIG=$MMDEBSTRAP_APT_CONFIG apt-get -qq -o DPkg::Chroot-Directory="$1" -o Dpkg::Use-Pty=0'
        libraries = f"{apt} satisfy osmo-ggsn '{needs.decode()}' >/dev/null && chroot \"$1\" dpkg --purge osmo-ggsn"
        subprocess.run(
            [
                *"mmdebstrap --quiet --variant=apt --skip=cleanup/apt/lists,cleanup/apt/cache".split(),
                f"--architectures={architecture}",
                f"--include=linux-image-{architecture} {BASE}",
                f'--essential-hook=cp -r {files}/. "$1"',
                f"--customize-hook={libraries}",
                f'--customize-hook=rm -f "$1"/var/cache/apt/archives/*.deb; {apt} install --download-only osmo-ggsn',
                '--customize-hook=chmod +x "$1/usr/local/sbin/agent"; echo site > "$1/etc/hostname"',
                '--customize-hook=chroot "$1" useradd --create-home --shell /bin/bash fieldwork',
                '--customize-hook=chroot "$1" systemctl add-wants graphical.target agent.service',
                RELEASE,
                root,
            ],
            check=True,
        )
        for name in ("vmlinuz", "initrd.img"):
            shutil.copy(root / name, folder / name)
        subprocess.run(["mke2fs", "-q", "-t", "ext4", "-d", root, folder / "disk", "3G"], check=True)
    (folder / "architecture").write_text(architecture)
    stamp.write_text(key)


class Machine:
    """It leaves the disk as it was. `files` appear in the home of the user fieldwork."""

    def __init__(self, disk_folder, folder, files, nics=NICS):
        self.console = folder / "console.log"
        parcel = folder / "parcel.tar"
        subprocess.run(
            ["tar", "-cf", parcel, *(word for each in files for word in ("-C", each.parent, each.name))], check=True
        )
        self.socket, theirs = socket.socketpair()
        self.input = self.socket.makefile("rb")
        board, for_kernel = BOARDS[(disk_folder / "architecture").read_text()]
        self.process = subprocess.Popen(
            [
                *f"{board} -nodefaults -display none -nic none -smp 2 -m 2G".split(),
                *(
                    word
                    for n, nic in enumerate(nics)
                    for word in ("-netdev", f"hubport,id=n{n},hubid=0", "-device", f"{nic},netdev=n{n},romfile=")
                ),
                *("-kernel", disk_folder / "vmlinuz", "-initrd", disk_folder / "initrd.img"),
                *("-append", f"root=/dev/vda rw quiet mitigations=off {for_kernel}"),
                *("-serial", f"file:{self.console}"),
                *("-drive", f"file={disk_folder / 'disk'},format=raw,if=virtio,snapshot=on"),
                *("-drive", f"file={parcel},format=raw,if=virtio,readonly=on"),
                *("-device", "virtio-serial", "-chardev", f"socket,id=test,fd={theirs.fileno()}"),
                *("-device", "virtserialport,chardev=test,name=test"),
            ],
            pass_fds=[theirs.fileno()],
        )
        theirs.close()

    def start(self):
        self.answer(300)
        self.run("tar -xf /dev/vdb -C ~fieldwork")

    def close(self):
        self.process.kill()
        self.process.wait()

    def answer(self, seconds):
        self.socket.settimeout(seconds)
        status, output = (b"".join(iter(self._byte, b"\0")).decode(errors="replace") for _ in range(2))
        return int(status), output

    def _byte(self):
        byte = self.input.read(1)
        assert byte, "the machine has gone:\n" + self.console.read_text(errors="replace")
        return byte

    def attempt(self, script, seconds=400):
        """As root. Returns the exit status and all the output."""
        self.socket.sendall(script.encode() + b"\0")
        return self.answer(seconds)

    def run(self, script):
        status, output = self.attempt(script)
        assert status == 0, f"{script}\n-- exited with {status}:\n{output}"
        return output

    def reboot(self):
        self.socket.sendall(b"systemctl reboot; sleep infinity\0")
        while self.answer(300)[1] != "ready":
            pass


if __name__ == "__main__":
    make_disk(Path(sys.argv[1]), Path(sys.argv[2]))
