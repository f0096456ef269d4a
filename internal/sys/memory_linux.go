//go:build !portable

package sys

import (
	"os"

	"golang.org/x/sys/unix"
)

const mapNoReserve = unix.MAP_NORESERVE

// MemoryFile makes a file that has no name and lives in memory.
func MemoryFile(label string) (FD, error) {
	fd, err := unix.MemfdCreate("pipepost-"+label, unix.MFD_CLOEXEC)
	return FD(fd), os.NewSyscallError("memfd_create", err)
}

// Allocate gives a range of the file real space, so that a full disk is an
// error now and not a fault when the range is touched through a mapping.
func (fd FD) Allocate(offset, length int64) error {
	return retry("fallocate", "", func() error { return unix.Fallocate(int(fd), 0, offset, length) })
}

// Initialize gives an empty file its first bytes, and space for size bytes.
func (fd FD) Initialize(header []byte, size int64) error {
	if err := fd.Allocate(0, size); err != nil {
		return err
	}
	return fd.WriteAt(header, 0)
}

// Punch gives the space of a range back, where the file system can.
func (fd FD) Punch(offset, length int64) {
	_ = retry("fallocate", "", func() error {
		return unix.Fallocate(int(fd), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
	})
}

// Populate maps the pages of mem for writing in one call, not one fault each.
// Kernels before 5.14 ignore it.
func Populate(mem []byte) { _ = unix.Madvise(mem, unix.MADV_POPULATE_WRITE) }

// WriteAt writes all of p to the file. It is not for one that Allocate was called on.
func (fd FD) WriteAt(p []byte, offset int64) error {
	return fd.transfer("write", unix.Pwrite, p, offset)
}
