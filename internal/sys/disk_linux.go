//go:build !portable

package sys

import (
	"errors"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/pipepost/pipepost/internal/fault"
)

// Secure makes sure that mem, which maps the file from offset, can be touched with the
// given access and not fault. A copy of a file can have holes, or share its blocks with
// the original, and a power cut can leave it short.
func (fd FD) Secure(mem []byte, offset int64, access Access) error {
	advice := unix.MADV_POPULATE_WRITE
	if access == Read {
		advice = unix.MADV_POPULATE_READ
	}
	populate := func() error { return retry("madvise", "", func() error { return advise(mem, advice) }) }
	err := populate()
	if err == nil {
		return nil
	}
	if errors.Is(err, unix.EINVAL) && access == Read { // a kernel before 5.14, and the file may not be open for writing
		return nil
	}
	if allocErr := fd.Allocate(offset, int64(len(mem))); errors.Is(err, unix.EINVAL) || allocErr != nil && !errors.Is(allocErr, unix.EBADF) {
		return allocErr
	}
	if err = populate(); errors.Is(err, unix.EFAULT) { // which stands for the SIGBUS that was avoided
		return os.NewSyscallError("the disk is full or failing: madvise", unix.ENOSPC)
	}
	return err
}

var adviceIsHeeded atomic.Bool

// advise is madvise for advice that must take effect. An emulator such as qemu-user reports
// success for any advice, even one that does not exist. It then gives EINVAL, as an old kernel does.
func advise(mem []byte, advice int) error {
	if !adviceIsHeeded.Load() {
		const noSuchAdvice = -1
		if unix.Madvise(mem, noSuchAdvice) == nil {
			return unix.EINVAL
		}
		adviceIsHeeded.Store(true)
	}
	return unix.Madvise(mem, advice)
}

// OverwriteInPlace asks a copy-on-write file system, such as btrfs, to give an empty
// file's blocks a fixed place. Otherwise any write through a mapping can need new space.
func (fd FD) OverwriteInPlace() {
	const noCopyOnWrite = 0x00800000
	var st unix.Statfs_t
	if unix.Fstatfs(int(fd), &st) != nil || uint32(st.Type) != unix.BTRFS_SUPER_MAGIC {
		return
	}
	if flags, err := unix.IoctlGetUint32(int(fd), unix.FS_IOC_GETFLAGS); err == nil {
		const compress = 0x4 // which excludes the other
		_ = unix.IoctlSetPointerInt(int(fd), unix.FS_IOC_SETFLAGS, int(flags&^compress|noCopyOnWrite))
	}
}

// Sync returns once the file's contents, those written through mappings too, are on
// stable storage. For a directory that means its entries.
func (fd FD) Sync() error {
	return retry("sync to disk", "", func() error { return fault.Sync(int(fd), unix.Fdatasync) })
}

// SyncAll is Sync that covers the file's owner and permissions too.
func (fd FD) SyncAll() error {
	return retry("sync to disk", "", func() error { return fault.Sync(int(fd), unix.Fsync) })
}
