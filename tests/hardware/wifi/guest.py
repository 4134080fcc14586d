"""A real kernel with simulated Wi-Fi cards under QEMU, and a shell in it.

The guest sees the host's files read-only at their own paths, and can write to one folder. Its only way out is from
`CONTROLLER` to the port given to `forward_to`. Each node's card and control link are in a namespace of its own.
"""

import os
import select
import shlex
import shutil
import subprocess
import time

from hardware.wifi import kernel

CONTROLLER = "10.0.2.100:5577"
_PROMPT = b"@@status "

# The kernel reads the regulatory database from this first file system, so it stays, and the shell is chrooted.
_INIT = """#!/busybox sh
/busybox mkdir -p /bin /host /proc /sys; /busybox --install -s /bin
mount -t proc proc /proc; mount -t sysfs sysfs /sys
for module in /modules/*; do
    case $module in *hwsim*) insmod $module {hwsim};; *) insmod $module;; esac
done
mount -t 9p -o trans=virtio,version=9p2000.L,msize=262144,ro,cache=loose host /host
mount -t 9p -o trans=virtio,version=9p2000.L,msize=262144 work /host{folder}
for pair in proc:proc sysfs:sys devtmpfs:dev debugfs:sys/kernel/debug tmpfs:run; do
    mount -t ${{pair%:*}} none /host/${{pair#*:}}
done
stty raw -echo
# The pipe keeps the shell from prompting. cat would hold its lock while it waits for the console.
dd bs=4096 | PATH=/usr/sbin:/usr/bin:/sbin:/bin LANG=C.UTF-8 chroot /host /bin/sh -c 'echo {prompt}0; exec sh'
poweroff -f
"""


class Guest:
    """Has cards wlan0, wlan1 and so on. The first go to the namespaces of `nodes`, where each is called wlan0."""

    def __init__(self, folder, nodes, hwsim):
        self.folder = folder
        self._nodes = nodes
        self.forward_to(None)
        # Linux shares processors out by session, so a guest in its own is not starved by the tests around it.
        line, pipe = self._command_line(self._pack_initrd(hwsim)), subprocess.PIPE
        self._qemu = subprocess.Popen(line, stdin=pipe, stdout=pipe, bufsize=0, start_new_session=True)

    def set_up(self, country):
        self._read_answer(120)
        self.run(f"cd {shlex.quote(str(self.folder))}; iw reg set {country}")
        for number, node in enumerate(self._nodes):
            self.run(
                f"ip netns add {node} && ip link set eth{number} netns {node} && iw phy{number} set netns name {node}"
                f" && printf '%s\\n' 'link set lo up' 'link set eth{number} up'"
                f" 'address add 10.0.2.15/24 dev eth{number}' 'link set wlan{number} name wlan0'"
                f" | ip -n {node} -batch -"
            )

    def forward_to(self, port):
        script = self.folder / "forward.new"
        script.write_text(f"exec busybox nc 127.0.0.1 {port}" if port else "sleep 0.5")
        script.replace(self.folder / "forward")

    def run(self, command, check=True, timeout_s=120):
        """What the command printed."""
        self._qemu.stdin.write(f"{{ {command}\n}} </dev/null 2>&1; echo {_PROMPT.decode()}$?\n".encode())
        output, status = self._read_answer(timeout_s)
        assert not (check and status), f"{command}: status {status}\n{output}"
        return output

    def start(self, command, log):
        """Gives its process id. Its output goes to the file `log` in the folder."""
        return int(self.run(f": >{log}; {command} >>{log} 2>&1 & echo $!"))

    def close(self):
        with self._qemu:
            self._qemu.kill()

    def _read_answer(self, timeout_s):
        deadline_s, data = time.monotonic() + timeout_s, b""
        while not (_PROMPT in data and data.endswith(b"\n")):
            ready = select.select([self._qemu.stdout], [], [], max(0, deadline_s - time.monotonic()))[0]
            chunk = ready and os.read(self._qemu.stdout.fileno(), 65536)
            assert chunk, f"the guest {'has ended' if ready else 'does not answer'}:\n{data.decode(errors='replace')}"
            data += chunk
        output, _, status = data.rpartition(_PROMPT)
        return output.decode(errors="replace"), int(status.split()[0])

    def _pack_initrd(self, hwsim):
        root, initrd = self.folder / "root", self.folder / "initrd"
        shutil.copytree(kernel.FOLDER / "root", root)
        shutil.copy(shutil.which("busybox"), root)
        (root / "init").write_text(
            _INIT.format(hwsim=hwsim, folder=shlex.quote(str(self.folder)), prompt=_PROMPT.decode())
        )
        (root / "init").chmod(0o755)
        names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
        with initrd.open("wb") as file:
            pack = ["busybox", "cpio", "-o", "-H", "newc"]
            subprocess.run(pack, input=names.encode(), cwd=root, stdout=file, stderr=subprocess.DEVNULL, check=True)
        shutil.rmtree(root)
        return initrd

    def _command_line(self, initrd):
        # The HPET runs at the host's pace, where a TSC calibrated on a busy machine may be off by percents.
        options = "console=ttyS0 loglevel=1 panic=-1 mitigations=off cryptomgr.notests no_timer_check clocksource=hpet"
        line = shlex.split("qemu-system-x86_64 -accel tcg -cpu Nehalem -smp 2 -m 512 -nodefaults -display none")
        line += ["-chardev", "stdio,id=console,signal=off", "-serial", "chardev:console"]
        line += ["-no-reboot", "-kernel", kernel.FOLDER / "vmlinuz", "-initrd", initrd, "-append", options]
        line += ["-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"]
        line += ["-virtfs", f"local,path={self.folder},mount_tag=work,security_model=none"]
        forward = f"guestfwd=tcp:{CONTROLLER}-cmd:sh {shlex.quote(str(self.folder / 'forward'))}"
        for node in self._nodes:
            line += ["-netdev", f"user,id={node},restrict=on,ipv6=off,{forward}"]
            line += ["-device", f"virtio-net-pci,netdev={node},romfile="]
        return line
