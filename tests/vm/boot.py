"""Boots Debian's kernel under QEMU and runs the `guest_*.py` tests in it. Arguments go to pytest.

The guest sees this machine's files read-only, under a layer that holds its kernel and its disk and
NFS tools. So those are unpacked into .cache/vm, never installed, and no root is needed.
"""

import compileall
import lzma
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parent.parent
CACHE = CHECKOUT / ".cache" / "vm"
LAYER = CACHE / "layer"

TOOLS = (
    "btrfs-progs",
    "cryptsetup-bin",
    "fdisk",
    "hdparm",
    "kmod",
    "lvm2",
    "mdadm",
    "nfs-kernel-server",
    "sg3-utils",
)
BOOT_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay")
TIMEOUT_SECONDS = 1200

INIT = """#!/busybox sh
set -e
for module in /modules/*; do /busybox insmod $module; done
/busybox mkdir /host /layer /results /changes /guest
options=trans=virtio,version=9p2000.L,msize=512000
/busybox mount -t 9p -o $options,ro,cache=loose host /host
/busybox mount -t 9p -o $options,ro,cache=loose layer /layer
/busybox mount -t tmpfs changes /changes
/busybox mkdir /changes/upper /changes/work
/busybox mount -t overlay -o lowerdir=/layer:/host,upperdir=/changes/upper,workdir=/changes/work \\
    guest /guest
/busybox mount -t proc proc /guest/proc
/busybox mount -t sysfs sysfs /guest/sys
/busybox mount -t devtmpfs dev /guest/dev
/busybox mount -t tmpfs run /guest/run
/busybox mkdir /guest/run/results
/busybox mount -t 9p -o $options results /guest/run/results
/busybox cp /busybox /main /guest/run
exec /busybox switch_root /guest /run/busybox sh /run/main
"""

MAIN = """export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/run LANG=C.UTF-8
export PYTHONPATH={checkout} PYTEST_DISABLE_PLUGIN_AUTOLOAD=1
/run/busybox ip link set lo up
modprobe fuse
ln -sf /proc/self/mounts /etc/mtab
cd {checkout}
{pytest}
echo $? >/run/results/status
/run/busybox poweroff -f
"""


def output_of(*words: object, cwd: Path | None = None) -> str:
    done = subprocess.run(
        list(map(str, words)),
        cwd=cwd,
        env=os.environ | {"LC_ALL": "C"},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(f"{words[0]} failed: {done.stderr.strip()}")
    return done.stdout


def kernel_package() -> str:
    match = re.search(
        r"Depends: (linux-image-\d\S+)", output_of("apt-cache", "depends", "linux-image-amd64")
    )
    return match[1] if match else sys.exit("apt knows no linux-image-amd64; this needs Debian")


def unpack_layer() -> None:
    stamp = CACHE / "tools"
    if stamp.exists() and stamp.read_text() == " ".join(TOOLS):
        return
    if os.getuid() == 0:
        subprocess.run(["apt-get", "-qq", "update"], check=False)
    plan = output_of("apt-get", "--simulate", "--no-install-recommends", "install", *TOOLS)
    packages = sorted({kernel_package(), *TOOLS, *re.findall(r"^Inst (\S+)", plan, re.MULTILINE)})
    print(f"Unpacking for the guest, into {LAYER}:", *packages, flush=True)
    shutil.rmtree(CACHE, ignore_errors=True)
    for name in ("bin", "sbin", "lib"):
        # Real directories here would hide the host's links of the same names.
        (LAYER / "usr" / name).mkdir(parents=True)
        (LAYER / name).symlink_to(f"usr/{name}")
    with tempfile.TemporaryDirectory(dir=CACHE) as downloads:
        output_of("apt-get", "download", *packages, cwd=Path(downloads))
        for package in Path(downloads).iterdir():
            unpack = 'dpkg-deb --fsys-tarfile "$1" | tar -x --keep-directory-symlink -C "$2"'
            output_of("bash", "-o", "pipefail", "-c", unpack, "unpack", package, LAYER)
    run_kmod("depmod", "-b", LAYER, kernel_version())
    stamp.write_text(" ".join(TOOLS))


def kernel_version() -> str:
    return next((LAYER / "boot").glob("vmlinuz-*")).name.removeprefix("vmlinuz-")


def run_kmod(tool: str, *words: object) -> str:
    # kmod goes by the name it is called by, and the package's own links to it are absolute.
    link = CACHE / tool
    link.unlink(missing_ok=True)
    link.symlink_to(LAYER / "usr/bin/kmod")
    return output_of("env", f"LD_LIBRARY_PATH={LAYER}/usr/lib/x86_64-linux-gnu", link, *words)


def build_initramfs(scratch: Path, pytest_words: list[str]) -> Path:
    tree = scratch / "initramfs"
    (tree / "modules").mkdir(parents=True)
    plan = run_kmod(
        "modprobe", "-d", LAYER, "-S", kernel_version(), "--show-depends", "-a", *BOOT_MODULES
    )
    modules = dict.fromkeys(re.findall(r"^insmod (.*\.ko(?:\.xz)?)", plan, re.MULTILINE))
    for order, module in enumerate(modules):
        content = Path(module).read_bytes()
        plain = lzma.decompress(content) if module.endswith(".xz") else content
        (tree / "modules" / f"{order:02}.ko").write_bytes(plain)
    shutil.copy("/bin/busybox", tree)
    (tree / "init").write_text(INIT)
    (tree / "init").chmod(0o755)
    (tree / "main").write_text(
        MAIN.format(checkout=shlex.quote(str(CHECKOUT)), pytest=shlex.join(pytest_words))
    )
    output_of("sh", "-c", "find . | cpio --quiet -o -H newc >../initramfs.cpio", cwd=tree)
    return scratch / "initramfs.cpio"


def qemu_words(scratch: Path, initramfs: Path) -> list[str]:
    def escaped(path: Path) -> str:
        return str(path).replace(",", ",,")

    def share(tag: str, path: Path, options: str = "") -> tuple[str, str]:
        return "-virtfs", f"local,path={escaped(path)},mount_tag={tag},security_model=none{options}"

    def image(name: str) -> tuple[str, str]:
        with (scratch / name).open("wb") as file:
            file.truncate(64 << 20)
        return "-drive", f"id={name},if=none,format=raw,file={escaped(scratch / name)}"

    return [
        *("qemu-system-x86_64", "-accel", "tcg", "-nic", "none", "-m", "3G", "-no-reboot"),
        # numpy's wheels need more than the default processor has.
        *("-cpu", "Nehalem", "-nodefaults", "-display", "none", "-serial", "stdio"),
        *("-kernel", str(LAYER / "boot" / f"vmlinuz-{kernel_version()}")),
        *("-initrd", str(initramfs)),
        *("-append", "console=ttyS0 loglevel=1 panic=-1 mitigations=off gearfs_guest=1"),
        *share("host", Path("/"), ",readonly=on,multidevs=remap"),
        *share("layer", LAYER, ",readonly=on"),
        *share("results", scratch / "results"),
        *image("sata"),
        *("-device", "ahci,id=ahci", "-device", "ide-hd,drive=sata,bus=ahci.0"),
    ]


def main() -> int:
    started = time.monotonic()
    unpack_layer()
    # Compiling is slow under emulation, and the guest cannot keep the result.
    compileall.compile_dir(CHECKOUT / "gearfs", quiet=2)
    pytest_words = [
        *(sys.executable, "-m", "pytest", "-v", "--color=no", "--tb=short", "--durations=5"),
        *("-p", "no:cacheprovider", "-p", "no:logging", "-p", "pytest_timeout", "--timeout=600"),
        *("--confcutdir", str(HERE), "--basetemp", "/run/pytest", "-o", "python_files=guest_*.py"),
        *("-o", f"pythonpath={shlex.quote(str(HERE))}", str(HERE), *sys.argv[1:]),
    ]
    with tempfile.TemporaryDirectory(prefix="gearfs-vm-") as folder:
        scratch = Path(folder)
        (scratch / "results").mkdir()
        words = qemu_words(scratch, build_initramfs(scratch, pytest_words))
        try:
            subprocess.run(words, stdin=subprocess.DEVNULL, timeout=TIMEOUT_SECONDS, check=True)
        except subprocess.SubprocessError as error:
            sys.exit(f"The guest did not finish: {error}")
        status = scratch / "results" / "status"
        if not status.exists():
            sys.exit("The guest stopped before its tests ended")
        print(f"The guest ran for {time.monotonic() - started:.0f} s.")
        return int(status.read_text())


if __name__ == "__main__":
    sys.exit(main())
