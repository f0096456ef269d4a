//go:build linux || darwin || freebsd

package sys

import (
	"errors"
	"fmt"
	"io"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Map maps a range of the file, which may reach past its end.
func (fd FD) Map(offset int64, length int, access Access) ([]byte, error) {
	prot := unix.PROT_READ
	if access != Read {
		prot |= unix.PROT_WRITE
	}
	// The formats count in pages of 4 KiB, and the machine's may be larger.
	lead := int(offset % int64(os.Getpagesize()))
	start, err := unix.MmapPtr(int(fd), offset-int64(lead), nil, uintptr(lead+length), prot, unix.MAP_SHARED)
	if errors.Is(err, unix.ENOMEM) {
		return nil, fmt.Errorf("%w: this process has run out of address space or of mappings; each handle reserves 16 MiB, "+
			"and one on a mailbox 64 MiB more, so close some, raise ulimit -v, or use a 64-bit build", os.NewSyscallError("mmap", err))
	}
	if err != nil {
		return nil, os.NewSyscallError("mmap", err)
	}
	mem := unsafe.Slice((*byte)(start), lead+length)
	// Reading ahead would fill the page cache with the zeros of holes.
	_ = unix.Madvise(mem, unix.MADV_RANDOM)
	return mem[lead:], nil
}

// Blank puts private zeroed memory in the place of a mapping, which still needs
// Unmap. If that fails, the mapping stays.
func Blank(mem []byte) {
	_, _ = unix.MmapPtr(-1, 0, unsafe.Pointer(&mem[0]), uintptr(len(mem)), unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_FIXED|unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|mapNoReserve)
}

// Unmap undoes Map.
func Unmap(mem []byte) {
	first := unsafe.Pointer(unsafe.SliceData(mem))
	lead := uintptr(first) % uintptr(os.Getpagesize())
	_ = unix.MunmapPtr(unsafe.Add(first, -int(lead)), lead+uintptr(len(mem)))
}

// ReadAt fills p from the file, or gives io.ErrUnexpectedEOF.
func (fd FD) ReadAt(p []byte, offset int64) error { return fd.transfer("read", unix.Pread, p, offset) }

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
