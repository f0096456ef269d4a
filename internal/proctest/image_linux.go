package proctest

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"
)

const ownMountsVariable = "PIPEPOST_TEST_OWN_MOUNTS"

// WithOwnMounts runs the calling test again, in a process that has a mount namespace to
// itself. It reports true in that process, where the test is to go on.
func WithOwnMounts(t *testing.T) bool {
	t.Helper()
	if os.Getenv(ownMountsVariable) == t.Name() {
		return true
	}
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.v", "-test.timeout=30m", "-test.run=^"+regexp.QuoteMeta(t.Name())+"$")
	cmd.Env = append(os.Environ(), ownMountsVariable+"="+t.Name())
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS} // which also stops mounts from spreading
	raw, err := cmd.CombinedOutput()
	if errors.Is(err, unix.EPERM) {
		t.Skip("needs root, for a mount namespace")
	}
	out := "| " + strings.ReplaceAll(string(raw), "\n", "\n| ")
	require.NoError(t, err, out)
	require.Regexp(t, `--- (PASS|SKIP): `+regexp.QuoteMeta(t.Name()), out)
	if strings.Contains(out, "--- SKIP") {
		t.Skip(out)
	}
	t.Log(out)
	return false
}

// A Disk is a small file system of a test's own.
type Disk struct {
	// Dir is where it is mounted.
	Dir string

	t           testing.TB
	kind, image string
}

// The sizes are close to the least that each mkfs allows.
var imageSizes = map[string]int64{"ext4": 32 << 20, "xfs": 300 << 20, "btrfs": 128 << 20}

// NewDisk mounts an empty ext4, xfs, btrfs or tmpfs, for a test that runs WithOwnMounts.
func NewDisk(t testing.TB, kind string) *Disk {
	t.Helper()
	require.NotEmpty(t, os.Getenv(ownMountsVariable), "the mount namespace is not private")
	d := &Disk{Dir: memoryDisk(t, "size=16m"), t: t, kind: kind}
	if kind == "tmpfs" {
		return d
	}
	_, err := exec.LookPath("mkfs." + kind)
	Need(t, err, "install e2fsprogs, xfsprogs and btrfs-progs")
	d.image = filepath.Join(memoryDisk(t, "size=1g"), "image")
	require.NoError(t, errors.Join(os.WriteFile(d.image, nil, 0o600), os.Truncate(d.image, imageSizes[kind])))
	args := []string{"-q", d.image}
	if kind == "ext4" {
		args = append(args, "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0")
	}
	require.NoError(t, Run("mkfs."+kind, args...))
	if err := d.mount(); err != nil {
		t.Skipf("needs loop devices, and a kernel with %s: %v", kind, err)
	}
	t.Cleanup(func() { _ = unix.Unmount(d.Dir, unix.MNT_DETACH) })
	return d
}

func memoryDisk(t testing.TB, options string) (dir string) {
	dir = t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, options); err != nil {
		t.Skip("needs leave to mount a tmpfs:", err)
	}
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return dir
}

func (d *Disk) mount() error { return Run("mount", "-t", d.kind, "-o", "loop", d.image, d.Dir) }

// Run runs a program, and gives an error with its output if it fails.
func Run(program string, args ...string) error {
	if out, err := exec.Command(program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", program, err, out)
	}
	return nil
}

// Cut drops all that the kernel has not yet written to the disk, and mounts what is left.
// Nothing may have a file open there.
func (d *Disk) Cut() {
	d.t.Helper()
	name := Must(exec.Command("findmnt", "-n", "-t", d.kind, "-o", "SOURCE", d.Dir).Output())
	device := filepath.Join("/sys/block", filepath.Base(strings.TrimSpace(string(name))), "stat")
	// A copy is of one moment only if the device did nothing meanwhile.
	for before, after := "", "?"; before != after; after = string(Must(os.ReadFile(device))) {
		before = string(Must(os.ReadFile(device)))
		require.NoError(d.t, Run("cp", "--sparse=always", d.image, d.image+".cut"))
	}
	require.NoError(d.t, unix.Unmount(d.Dir, 0))
	require.NoError(d.t, os.Rename(d.image+".cut", d.image))
	require.NoError(d.t, d.mount())
}

// Flush writes everything to the disk, as the sync command does.
func (d *Disk) Flush() {
	dir := Must(os.Open(d.Dir))
	defer dir.Close()
	require.NoError(d.t, unix.Syncfs(int(dir.Fd())))
}

// Fill takes all the free space.
func (d *Disk) Fill() (free func()) {
	f := Must(os.CreateTemp(d.Dir, "filler"))
	defer f.Close()
	var length int64
	for range 2 { // a flush can release space that was set aside
		d.Flush()
		for size := int64(64 << 20); size >= 4096; {
			if unix.Fallocate(int(f.Fd()), 0, length, size) == nil {
				length += size
			} else {
				size /= 2
			}
		}
	}
	return func() {
		require.NoError(d.t, os.Remove(f.Name()))
		d.Flush()
	}
}
