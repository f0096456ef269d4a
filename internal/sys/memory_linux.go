package sys

import (
	"errors"
	"fmt"
	"io"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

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

// Punch gives the space of a range back, where the file system can.
func (fd FD) Punch(offset, length int64) {
	_ = retry("fallocate", "", func() error {
		return unix.Fallocate(int(fd), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, length)
	})
}

// Map maps a range of the file, which may reach past its end.
func (fd FD) Map(offset int64, length int, access Access) ([]byte, error) {
	prot := unix.PROT_READ
	if access != Read {
		prot |= unix.PROT_WRITE
	}
	mem, err := unix.Mmap(int(fd), offset, length, prot, unix.MAP_SHARED)
	if errors.Is(err, unix.ENOMEM) {
		return nil, fmt.Errorf("%w: this process has run out of address space or of mappings; each handle reserves 16 MiB, "+
			"and one on a mailbox 64 MiB more, so close some, raise ulimit -v, or use a 64-bit build", os.NewSyscallError("mmap", err))
	}
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	// Reading ahead would fill the page cache with the zeros of holes.
	_ = unix.Madvise(mem, unix.MADV_RANDOM)
	return mem, nil
}

// Populate maps the pages of mem for writing in one call, not one fault each.
// Kernels before 5.14 ignore it.
func Populate(mem []byte) { _ = unix.Madvise(mem, unix.MADV_POPULATE_WRITE) }

// Blank puts private zeroed memory in the place of a mapping, which still needs
// Unmap. If that fails, the mapping stays.
func Blank(mem []byte) {
	_, _ = unix.MmapPtr(-1, 0, unsafe.Pointer(&mem[0]), uintptr(len(mem)), unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_FIXED|unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
}

// Unmap undoes Map.
func Unmap(mem []byte) { _ = unix.Munmap(mem) }

// ReadAt fills p from the file, or gives io.ErrUnexpectedEOF.
func (fd FD) ReadAt(p []byte, offset int64) error { return fd.transfer("read", unix.Pread, p, offset) }

// WriteAt writes all of p to the file.
func (fd FD) WriteAt(p []byte, offset int64) error {
	return fd.transfer("write", unix.Pwrite, p, offset)
}

func (fd FD) transfer(op string, call func(int, []byte, int64) (int, error), p []byte, offset int64) error {
	for len(p) > 0 {
		var n int
		err := retry(op, "", func() (err error) {
			n, err = call(int(fd), p, offset)
			return err
		})
		if err != nil {
			return err
		}
		if n == 0 {
			return io.ErrUnexpectedEOF
		}
		p, offset = p[n:], offset+int64(n)
	}
	return nil
}
